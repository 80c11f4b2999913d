import sys

from bayesmf.runtime.progress import progress_bar


def run(show=True):
    with progress_bar("Starting", 200, show) as progress:
        progress.restart("Sampling")
        for _ in range(200):
            progress.advance(1)


def test_a_log_gets_a_few_whole_lines(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel.zmqshell", raising=False)
    run()
    *lines, last = capsys.readouterr().err.split("\n")
    assert [line.split()[:2] for line in lines] == [
        ["Starting:", "0%"],
        *(["Sampling:", f"{share}%"] for share in range(0, 101, 25)),
    ]
    assert not last
    run(show=False)
    assert not capsys.readouterr().err


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run()
    assert "\rSampling" in capsys.readouterr().err
