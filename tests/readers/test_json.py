"""JSON documents, as programs and web services save them."""

import json

import pandas as pd
import pytest

from cnflow import InputError
from tests.readers.exports import A, B, T
from tests.readers.helpers import notes, same

ISO, UNIX = list(T.strftime("%Y-%m-%dT%XZ")), (T.asi8 // 10**9).tolist()
SIGNALS = {"a": A.tolist(), "b": B.tolist()}


def points(values, times=ISO, **more):
    return [{"Timestamp": t, "Value": v, **more} for t, v in zip(times, values, strict=True)]


def pairs(values):
    return list(zip(UNIX, map(str, values), strict=True))


WIDE = [{"time": t, "a": a, "b": b} for t, a, b in zip(ISO, A, B, strict=True)]
LONG = [each for name, values in SIGNALS.items() for each in points(values, Tag=name)]
FRAME = pd.DataFrame({"time": ISO, **SIGNALS})
DOCUMENTS = {
    "records": WIDE,
    "in an envelope": {"count": 60, "legend": [{"name": "a", "gain": 2}], "data": {"rows": WIDE}},
    "OData 4": {"@odata.context": "$metadata#Values", "value": LONG},
    "OData 2": {
        "d": {"results": [r | {"time": f"/Date({t}000)/"} for r, t in zip(WIDE, UNIX, strict=True)]}
    },
    "Prometheus": {
        "status": "success",
        "data": {"result": [{"metric": {"x": n}, "values": pairs(v)} for n, v in SIGNALS.items()]},
    },
    "a list for each stream": {
        "Items": [{"Name": n, "Items": points(v)} for n, v in SIGNALS.items()]
    },
    "a list under each name": {name: points(values, UNIX) for name, values in SIGNALS.items()},
    "rows under columns": FRAME.to_dict("split", index=False),
    "an index beside the rows": FRAME.set_index("time").to_dict("split"),
    "records under their times": FRAME.set_index("time").to_dict("index"),
    "values under their times": FRAME.set_index("time").to_dict(),
    "a list of lists": [LONG[:60], LONG[60:]],
    "a list for each column": {"site": "north", "hourly": FRAME.to_dict("list")},
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_documents(read, name, indent):
    recording = read(json.dumps(DOCUMENTS[name], indent=indent) + "\n", "answer.json")
    assert list(recording.data_vars) == ["a", "b"]
    same(recording["a"], A)
    same(recording["b"], B)
    same(recording["time"], T)


def test_indented_records_one_after_another(read):
    same(read("\n".join(json.dumps(each, indent=1) for each in WIDE))["b"], B)


def test_a_log_of_one_line(read):
    same(read(json.dumps(WIDE[0]) + "\n")["b"], B[:1])


def test_a_first_page_is_noted(read):
    assert "one page" in notes(read(json.dumps({"value": WIDE, "@odata.nextLink": "next"})))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(WIDE)[:-9], "JSON is damaged or unfinished"),
        ('{"status": "error", "error": "too many samples"}', "failed with 'too many samples'"),
        ('{"gain": 2}', "no list of records"),
        ("[" * 9999, "JSON is damaged"),
    ],
    ids=range(4),
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_the_limit_of_a_document(read, monkeypatch):
    monkeypatch.setattr("cnflow.readers.formats.json.MAX_DOCUMENT_BYTES", 100)
    with pytest.raises(InputError, match="the limit; export one record to a line"):
        read(json.dumps(WIDE))


TEXTS = {
    "one line": json.dumps(DOCUMENTS["Prometheus"]),
    "indented": json.dumps(DOCUMENTS["Prometheus"], indent=2),
    "indented records": json.dumps(WIDE, indent=2),
    "lines": "\n".join(map(json.dumps, WIDE)),
}


@pytest.mark.parametrize("name", TEXTS)
def test_json_among_other_text(read, name):
    for form in ("```json\n{}\n```", "// exported today\n{}\n"):
        same(read(form.format(TEXTS[name]))["b"], B)
    with pytest.raises(InputError, match="JSON among other text"):
        read(f"Here it is:\n```json\n{TEXTS[name]}\n```\n")


def test_json_in_the_title_of_a_table(read):
    same(read(f'Rig 4\n{{"gain": "high"}}\n{FRAME.to_csv(index=False)}')["b"], B)
