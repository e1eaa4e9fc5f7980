import numpy as np
import pandas as pd

from cnflow.display.ranking import ranking
from cnflow.results.excerpt import thinned
from tests.analysis.signals import table_of


def test_a_channel_with_a_finding_leads_unless_its_knots_are_routine():
    channels, jumps = list("aaaabbcd"), [5, 5.2, 5.4, 5.6, 3, 3, 1, 1]
    severities = [0.9, 0.9, 0.9, 0.9, 0.5, 0.5, 0.3, 0.1]
    ranked = ranking(table_of(np.arange(8), 0, channels, jump=jumps, severity=severities), [0, 3])
    assert "".join(np.take(channels, ranked.knots)) == "dcbbaaaa"
    assert ranked.channels.tolist() == [0, 3, 2, 1]


def test_an_excerpt_keeps_a_faint_knot_that_is_out_of_the_ordinary():
    jumps = np.where(np.arange(5000) == 1234, 0.3, 5.0)
    columns = {"time": np.arange(5000.0), "jump": jumps, "severity": jumps, "significance": 9}
    excerpt = thinned(pd.DataFrame(columns | {"channel_name": "y", "order": 0}), 100)
    assert len(excerpt) < 200 and 1234 in excerpt["time"].values
