"""Files that are appended to are read from where the last run stopped."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cnflow.plant import files
from tests.plant.site import MACHINE, PERIOD, Site, assert_same_knots, record, samples_of

STEPS = [5_000, 30_000, 50_000, 70_000, 88_000]
RECORD = record(90_000, STEPS).round(3)
FRAME = RECORD.to_pandas()
ENDS = [84_000, 87_000, 90_000]
TEXTS = {
    "dates": FRAME.to_csv(),
    "German": FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S"),
    "elapsed": FRAME.set_index(np.arange(90_000) / 10).rename_axis("time [s]").to_csv(),
    "no times": FRAME.to_csv(index=False),
}


@pytest.fixture
def parsed(monkeypatch):
    """The sizes of the files that are opened."""
    sizes, original = [], files.open_recording

    def noting(path, **options):
        sizes.append(path.stat().st_size)
        return original(path, **options)

    monkeypatch.setattr(files, "open_recording", noting)
    return sizes


def write(site, text, rows, more=""):
    (site.data / "log.csv").write_text("".join(text.splitlines(True)[: rows + 1]) + more)


@pytest.mark.parametrize("kind", TEXTS)
def test_text_is_parsed_only_from_where_it_was(tmp_path, parsed, kind):
    configuration = MACHINE + 'date_order = "dmy"\n' * (kind == "German")
    site, fresh = (Site(tmp_path / name, configuration) for name in "ab")
    write(site, TEXTS[kind], ENDS[0])
    site.run()
    whole = parsed.pop()
    for end in ENDS[1:]:
        write(site, TEXTS[kind], end)
        assert site.run().periods_written <= 2
    assert max(parsed) < whole / 3
    write(fresh, TEXTS[kind], ENDS[-1])
    assert fresh.run().samples == site.run().samples == 2 * ENDS[-1]
    xr.testing.assert_allclose(site.knots(), fresh.knots())
    assert samples_of(site.knots(), "pressure") == STEPS


def test_a_correction_of_the_same_length_in_the_earlier_part_is_noticed(tmp_path):
    site, frame = Site(tmp_path), FRAME + 5
    write(site, frame.to_csv(float_format="%.3f"), ENDS[0])
    site.run()
    frame.iloc[10_000:15_000, 0] += 1.5
    write(site, frame.to_csv(float_format="%.3f"), ENDS[-1])
    site.run()
    assert samples_of(site.knots(), "pressure") == sorted([*STEPS, 10_000, 15_000])


def test_a_half_written_line_and_rows_that_come_late(tmp_path):
    site, lines = Site(tmp_path), TEXTS["dates"].splitlines(True)
    late = lines[29_001:31_001]
    del lines[29_001:31_001]
    text, cut = "".join(lines), len("".join(lines[:80_000])) + 23
    for content in (text[:cut], text, text + "".join(late)):
        (site.data / "log.csv").write_text(content)
        outcome = site.run()
    assert samples_of(site.knots(), "pressure") == STEPS and outcome.samples == 180_000


def test_netcdf_that_is_appended_to_and_then_corrected(tmp_path):
    site = Site(tmp_path)
    path, encoding = site.data / "log.nc", {"time": {"units": "seconds since 2024-03-01"}}
    RECORD.isel(time=slice(ENDS[0])).to_netcdf(path, unlimited_dims="time", encoding=encoding)
    site.run()
    before = site.stamps("*.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["time"][ENDS[0] :] = np.arange(ENDS[0], ENDS[-1])
        for name in ("pressure", "level"):
            file[name][ENDS[0] :] = RECORD[name].values[ENDS[0] :]
    site.run()
    kept = [name for name, stamp in before.items() if site.stamps("*.nc")[name] == stamp]
    assert len(kept) == ENDS[0] // PERIOD and samples_of(site.knots(), "pressure") == STEPS
    grown = site.knots()
    site.run(redo=(None, None))
    assert_same_knots(site.knots(), grown, samples=0)
    with netCDF4.Dataset(path, "a") as file:
        file["pressure"][:5_000] = RECORD["pressure"].values[:5_000] + 2
    assert site.run().withdrawn_knots == 1 and samples_of(site.knots(), "pressure") == STEPS[1:]
