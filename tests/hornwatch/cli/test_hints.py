"""A hint is printed only if it would help, and can be pasted."""

import shlex

import pandas as pd
import pytest

import hornwatch as hw
from tests.support import gaussian, hours


def hosts(name):
    return pd.concat(
        pd.DataFrame({"time": hours(100), name: host, "load": 10 * host + gaussian(100, 1, host)[:, 0]})
        for host in (1, 2, 3)
    )


@pytest.mark.parametrize("name", ["host", "host name", "owner's $HOST", "-h"])
def test_the_rest_of_the_line_can_be_pasted(name, cli):
    hosts(name).to_csv("hosts.csv", index=False)
    first = cli("detect", "hosts.csv")
    flags = (first.out + first.err).split("; try ")[1].splitlines()[0]
    second = cli("detect", "hosts.csv", *shlex.split(flags))
    assert second.status == 0
    assert "(3 of them)" in second.out + second.err


def test_no_flag_is_offered_that_would_be_refused():
    assert "try --by" not in str(hw.detect(hosts("site, rack")))
    assert "try --by" not in str(hw.detect(hosts("host"), columns="host"))
    assert "try --by" not in str(hw.detect(hosts("host").drop(columns="load")))
