"""Read a /metrics page as Prometheus would."""

import urllib.request

from tests.support.waiting import PATIENCE

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(address, path="/metrics"):
    with _DIRECT.open(f"http://{address}{path}", timeout=PATIENCE) as response:
        return response.read().decode()


def total(page, name, **labels):
    """The sum of the samples of `redisproxy_NAME` that have these labels."""
    samples = (line.rpartition(" ") for line in page.splitlines() if not line.startswith("#"))
    return sum(
        float(value)
        for series, _, value in samples
        if series.partition("{")[0] == f"redisproxy_{name}"
        and all(f'{label}="{text}"' in series for label, text in labels.items())
    )
