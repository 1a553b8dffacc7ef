"""`scfe serve`, as release 0.2 documented it. Each server listens on a free port of 127.0.0.1."""

import contextlib
import http.client
import json
import re
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from second_release_cases import LOGNORMAL_FILE, command, finished_run

pytest.importorskip("aiohttp")

QTOL = 1e-3
# The quantities sqrt(q) / k and -sqrt(q) at these (k, q), and their derivatives.
Y, VALUES, JACOBIAN = [2.5, 0.25], [0.2, -0.5], np.array([[-0.08, 0.4], [0, -1]])
AT_Y = {"name": "forward", "input": [Y], "outWrt": 0, "inWrt": 0}


@contextlib.contextmanager
def serving(folder, *flags, ending=signal.SIGTERM):
    """The port of a server, which must end with the status 0."""
    words = [sys.executable, "-m", "scfe_dolfinx", "serve", folder, "--port", "0", *flags]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        deadline = threading.Timer(240, process.kill)
        deadline.start()
        try:
            addresses = (re.search(rb"127\.0\.0\.1:(\d+)", line) for line in process.stdout)
            port = int(next(filter(None, addresses))[1])
            deadline.cancel()
            yield port
            process.send_signal(ending)
            assert process.wait(120) == 0
        finally:
            deadline.cancel()
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    flags = f"--qtol {QTOL} --no-plots --no-fields"
    return finished_run(tmp_path_factory.mktemp("served"), LOGNORMAL_FILE, flags)


@pytest.fixture(scope="module")
def port(folder):
    with serving(folder) as port:
        yield port


def ask(port, route, body=None):
    """The status and the content of the reply: to a POST if there is a body, else to a GET."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as server:
        text = json.dumps(body) if isinstance(body, dict) else body
        server.request("POST" if body else "GET", route, text, {"Content-Type": "application/json"})
        reply = server.getresponse()
        return reply.status, json.load(reply)


def test_the_model_describes_itself(port):
    name = {"name": "forward"}
    assert ask(port, "/Info") == (200, {"protocolVersion": 1.0, "models": ["forward"]})
    assert ask(port, "/InputSizes", name) == (200, {"inputSizes": [2]})
    assert ask(port, "/OutputSizes", name) == (200, {"outputSizes": [2]})
    support = ask(port, "/ModelInfo", name)[1]["support"]
    assert support["Evaluate"] is support["Gradient"] is support["ApplyJacobian"] is True


def test_values_and_derivatives(port):
    status, reply = ask(port, "/Evaluate", {"name": "forward", "input": [Y], "config": {"a": 1}})
    assert (status, reply) == (200, {"output": [pytest.approx(VALUES, rel=QTOL)]})
    _, reply = ask(port, "/Gradient", AT_Y | {"sens": [2, 3]})
    assert reply["output"] == pytest.approx([2, 3] @ JACOBIAN, rel=10 * QTOL)
    _, reply = ask(port, "/ApplyJacobian", AT_Y | {"vec": [2, 3]})
    assert reply["output"] == pytest.approx(JACOBIAN @ [2, 3], rel=10 * QTOL)


def test_the_client_of_umbridge(port, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    model = pytest.importorskip("umbridge").HTTPModel(f"http://127.0.0.1:{port}", "forward")
    assert model([Y]) == [pytest.approx(VALUES, rel=QTOL)]
    assert model.gradient(0, 0, [Y], [1.0, 0.0]) == pytest.approx(JACOBIAN[0], rel=10 * QTOL)


def test_a_reply_far_in_the_tails_has_a_warning(port):
    status, reply = ask(port, "/Evaluate", {"name": "forward", "input": [[30, 0.25]]})
    assert status == 200
    assert reply.keys() >= {"output", "warning"}


@pytest.mark.parametrize(
    ("route", "body", "status", "kind"),
    [
        ("/Evaluate", "{", 400, "InvalidInput"),
        ("/Evaluate", AT_Y | {"input": [[2.5]]}, 400, "InvalidInput"),
        ("/Evaluate", AT_Y | {"input": [[2.5, 7]]}, 400, "InvalidInput"),
        ("/Evaluate", AT_Y | {"input": [[2.5, np.nan]]}, 400, "InvalidInput"),
        ("/Evaluate", AT_Y | {"config": {"filling": " " * 2**20}}, 413, "InvalidInput"),
        ("/Evaluate", AT_Y | {"name": "inverse"}, 400, "ModelNotFound"),
        ("/ApplyHessian", AT_Y, 400, "UnsupportedFeature"),
        ("/Other", AT_Y, 404, "UnsupportedFeature"),
        ("/Gradient", AT_Y | {"input": [[2.5, 0]], "sens": [1, 1]}, 500, "InvalidOutput"),
    ],
    ids=["json", "size", "range", "nan", "large", "model", "hessian", "route", "infinite"],
)
def test_errors(port, route, body, status, kind):
    found, reply = ask(port, route, body)
    assert (found, reply["error"]["type"]) == (status, kind)


def test_a_given_host_a_saved_file_and_ctrl_c(folder):
    with serving(folder / "solution.npz", "--host", "127.0.0.1", ending=signal.SIGINT) as port:
        assert ask(port, "/Info")[0] == 200


def test_the_default_port():
    """The help stands in for a server there, since another program may have that port."""
    assert "4242" in command("serve", "--help").out
