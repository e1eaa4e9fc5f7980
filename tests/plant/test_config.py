from pathlib import Path

import pytest

from cnflow import OptionError
from cnflow.plant.config import read_plant
from tests.plant.services import invoke
from tests.plant.site import MACHINE, Site, record

WRONG = {
    f'ouput = "x"\n{MACHINE}': "unknown key 'ouput'; did you mean 'output'?",
    f"[detect]\nmin_jmp = 1\n{MACHINE}": "unknown key 'min_jmp'; did you mean 'min_jump'?",
    f'{MACHINE}time_zone = "UTC"': "'press': unknown key 'time_zone'; did you mean 'timezone'",
    f'{MACHINE}[machine.channels."p*"]\norders = 1': "channels.'p*': unknown key 'orders'; did you",
    f'{MACHINE}schedule = "1 * * * *"': "move it to the file's top",
    f"order = 1\n{MACHINE}": "move it to [detect]",
    f'{MACHINE}timezone = "Vienna"': "Europe/Vienna",
    f"{MACHINE}order = 7": "order is 7",
    f"[detect]\nmax_support = 16\n{MACHINE}[machine.channels.p]\nmin_support = 20": "is above",
    f"{MACHINE}channels = ['p']": "where a table belongs",
    f'schedule = "hourly"\n{MACHINE}': "cron",
    f'cluster = "scheduler"\n{MACHINE}': "tcp://scheduler:8786",
    f'tls = {{cert = "plant.toml"}}\n{MACHINE}': "ca_file names no file",
    f'output = "plant.toml"\n{MACHINE}': "give a folder",
    f'report = "plant.toml"\n{MACHINE}': "end its name in .html",
    f"machines_at_once = 0\n{MACHINE}": "machines_at_once is 0",
    MACHINE + MACHINE.replace("press", "Press"): "an earlier machine has this name",
    '[[machine]]\nname = "press"': "source is missing",
    '[machine]\nname = "press"': "there is no [[machine]]",
    "output = ": "TOML",
    f"max_age = 3\n{MACHINE}": 'give a duration such as "90min"',
    f'{MACHINE}max_age = "3 moons"': "max_age is '3 moons'",
    f"set_aside_days = 0\n{MACHINE}": "set_aside_days is 0",
    f"{MACHINE}drop = [{{start = 2024-03-01}}]": "drop: start or end is missing",
    f"{MACHINE}drop = [{{start = 2024-03-02, end = 2024-03-01}}]": "is not after start",
    **{
        f"[[machine]]\nname = '{name}'\nsource = 'x'": "the name is a path"
        for name in ("..", "../x", "/tmp/x", "a/../../x", r"..\x", ".")
    },
}


@pytest.mark.parametrize("text", WRONG, ids=list(WRONG.values()))
def test_a_wrong_configuration_stops_before_any_work(tmp_path, text):
    site = Site(tmp_path, text)
    done = invoke("run", site.toml)
    assert done.exit_code == 2 and not site.results.exists()
    (line,) = done.stderr.splitlines()
    assert str(site.toml) in line and WRONG[text] in line


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["serve"], "has no schedule"),
        (["backfill", "--machine", "pres"], "did you mean 'press'"),
        (["backfill", "--start", "soon"], "give a date"),
        (["backfill", "--start", "2024-03-02", "--end", "2024-03-01"], "not after start"),
    ],
)
def test_wrong_usage(tmp_path, words, remedy):
    done = invoke(*words, Site(tmp_path).toml)
    assert done.exit_code == 2 and remedy in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_as_notepad_saves_it(tmp_path, encoding):
    text = MACHINE.replace("press", "Öfen").replace("\n", "\r\n")
    (tmp_path / "plant.toml").write_bytes(text.encode(encoding))
    assert read_plant(tmp_path / "plant.toml").machines[0].name == "Öfen"


def test_another_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "plant.toml").write_bytes(MACHINE.replace("press", "Öfen").encode("cp1252"))
    with pytest.raises(OptionError, match="line 2 is not UTF-8"):
        read_plant(tmp_path / "plant.toml")


@pytest.mark.parametrize(("folder", "base"), [(".config/..data", "."), ("real", "real")])
def test_paths_count_from_a_link_only_if_it_leads_to_a_mounted_folder(
    tmp_path, monkeypatch, folder, base
):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / "plant.toml").write_text(MACHINE)
    (tmp_path / "plant.toml").symlink_to(f"{folder}/plant.toml")
    outputs = []
    monkeypatch.setattr("cnflow.cli.plant.run_flow", lambda _, p, **__: outputs.append(p.output))
    invoke("run", tmp_path / "plant.toml")
    assert outputs == [tmp_path / base / "results"]


def test_a_missing_configuration(tmp_path):
    done = invoke("run", tmp_path / "plant.toml")
    assert done.exit_code == 2 and "No such file" in done.stderr


@pytest.mark.parametrize("name", ["line 1/press", ".hidden", "100%41", "Öfen: [a]*", "C:x"])
def test_any_other_name_stays_inside_the_output(tmp_path, name):
    site = Site(tmp_path / "plant [1]", MACHINE.replace("press", name))
    site.drop("a.nc", record(500, [200]))
    site.run()
    (path,) = site.results.rglob("2*.nc")
    assert path.parent.parent == site.results
    assert site.knots(machine=name)["machine"].values.tolist() == [name]


def test_results_are_never_taken_for_recordings(tmp_path):
    site = Site(tmp_path, MACHINE.replace("data/*", "**/*.nc"))
    site.drop("a.nc", record(500, [200]))
    assert (site.run().files, site.run().files) == (1, 1)


def test_the_example():
    flows = Path(__file__).resolve().parents[2] / "flows"
    press, furnace = read_plant(flows / "plant.toml").machines
    assert press.source == (str(flows / "data/press-1/*.nc"),)
    assert press.channel_options(["pressure_2"])["pressure_2"].min_jump[:2] == (0.2, 0)
    assert [each.channel_options(["oil"])["oil"].order for each in (press, furnace)] == [
        (0, 1),
        (0, 1, 2),
    ]
    assert furnace.read == {"timezone": "Europe/Vienna"}
