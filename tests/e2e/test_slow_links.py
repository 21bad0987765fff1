"""Recovery on links that the kernel makes slow, with real daemons, brokers and TCP."""

import pytest

from tests.needs import need
from trials.live.local.namespaces import namespaces_problem
from trials.studies.bench import slow_links
from trials.studies.bench.bench import Bench


@pytest.mark.soak
@pytest.mark.parametrize("scenario", [slow_links.restore, slow_links.thin_link])
def test_recovery_takes_little_more_than_the_bytes_over_the_rate(tmp_path, scenario):
    need(not namespaces_problem(), "root, `ip` and `tc`")
    assert [str(figure) for figure in scenario(Bench(tmp_path, "process", 1, 0)) if figure.is_missed] == []
