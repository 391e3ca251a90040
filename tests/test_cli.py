"""The command line: in this process, but for what only a real one can show."""

import json
import os
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly._cli import arguments
from jaxpoly._cli.main import main
from jaxpoly._matching.kinds import KINDS
from jaxpoly._sampling.designs import METHODS

MODEL = """
[variables]
load = { dist = "norm", loc = 100, scale = 20 }
"=cost, $" = { dist = "lognorm", s = 1 }
visits = { dist = "poisson", mu = 3 }

[correlation]
pairs = [["load", "=cost, $", 0.3]]
"""
EXTRAS = ("pandas", "pyarrow", "matplotlib", "openpyxl", "numpyro")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    Path("unmet.toml").write_text(MODEL.replace("0.3", "0.9"))
    Path("data.toml").write_text('variables.wind = { data = "data.csv", column = "wind" }')
    rng = np.random.default_rng(0)
    rows = (f"2020-01-01,Oslo,{rng.weibull(2):.4f},{rng.poisson(3)}\n" for _ in range(300))
    Path("data.csv").write_text('date,town,wind,"rain, days"\n' + "".join(rows))


@pytest.fixture
def run(capsys):
    def run_words(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run_words


def without(modules, code):
    """A command that runs `code` where these modules are not installed."""
    return [sys.executable, "-c", f"import sys; sys.modules |= dict.fromkeys({modules})\n{code}"]


@pytest.mark.float32
def test_sample_writes_the_librarys_float64_draws(run):
    status, out, err = run("sample model.toml -n 1e2 --seed 7")
    header, *lines = out.splitlines()
    assert (status, err, header) == (0, "", 'load,"\'=cost, $",visits')
    assert all(line.rpartition(",")[2].isdigit() for line in lines)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        expected = np.asarray(jp.load("model.toml").sample(7, 100))
    np.testing.assert_array_equal(np.loadtxt(lines, delimiter=","), expected)
    assert run("sample model.toml -n 100 --seed 7 -o x.csv") == (0, "", "")
    assert Path("x.csv").read_text() == out != run("sample model.toml -n 100")[1]


def test_batches_join_up_to_one_latin_hypercube(run):
    assert run("sample model.toml -n 70000 --method lhs -o x.npy")[0] == 0
    expected = jp.load("model.toml").sample(0, 70_000, method="lhs")
    np.testing.assert_array_equal(np.load("x.npy"), expected)


def test_only_whole_valued_variables_are_written_as_counts(run):
    parquet = pytest.importorskip("pyarrow.parquet")
    marginals = {
        1: stats.rv_discrete(values=([1, 5, 20], [0.2, 0.3, 0.5]))(),
        2: stats.poisson(3, loc=0.5),
        3: jp.fit_data(np.r_[np.zeros(50), np.linspace(0.1, 5, 100)]),
    }
    jp.RandomVector(marginals).save("m.json")
    assert run("sample m.json -n 100 -o x.parquet")[0] == 0
    assert list(map(str, parquet.read_schema("x.parquet").types)) == ["int64", "double", "double"]


def test_sample_gives_labels_back(run):
    Path("m.toml").write_text('variables.a = { values = ["low", "1-2"], weights = [0.25, 0.75] }')
    lines = run("sample m.toml -n 8 --method lhs")[1].splitlines()
    assert sorted(lines[1:]) == [*['"\'1-2"'] * 6, "low", "low"]


def test_the_worked_example_gives_the_design_that_it_describes(run):
    openpyxl = pytest.importorskip("openpyxl")
    page = (Path(__file__).parent.parent / "docs" / "project-risk.md").read_text("utf-8")
    (model,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    Path("bridge.toml").write_text(model)
    for command in re.findall(r"```sh\njaxpoly (.*?)```", page, re.DOTALL):
        status, _, err = run(command)
        assert (status, err) == (0, "")
    sheet = openpyxl.load_workbook("design.xlsx").active
    x = {name: np.array(cells) for name, *cells in zip(*sheet.values, strict=True)}
    assert Counter(x["ground"].tolist()) == {"firm": 50, "mixed": 30, "soft": 20}
    assert (sum(x["piling_cost"] < 180), sum(x["piling_cost"] > 420)) == (10, 10)
    assert (sum(x["claim"] == 0), x["storm_days"].dtype, {*x["interest"]}) == (70, int, {0.03})
    x["ground"] = [["firm", "mixed", "soft"].index(label) for label in x["ground"]]
    for first, second, target in tomllib.loads(model)["correlation"]["pairs"]:
        assert stats.spearmanr(x[first], x[second])[0] == pytest.approx(target, abs=0.005)
    Path("bridge.toml").write_text(model.replace("complete = true", ""))
    status, out, _ = run("check bridge.toml")
    assert status == 1 and "`complete = true`" in out


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "rows/s" in run("sample model.toml -n 100 -o x.csv")[2]


def test_fit_says_what_it_skips(run):
    status, out, err = run("fit data.csv -o m.json")
    assert (status, out) == (0, "")
    assert "skipped 'date' (date), 'town' (text)" in err
    assert jp.load("m.json").names == ("wind", "rain, days")
    assert run("fit data.csv -o m.json --kind spearman --columns", '"rain, days", wind')[0] == 0
    vector = jp.load("m.json")
    assert (vector.names, vector.kind) == (("rain, days", "wind"), "spearman")


def test_fit_takes_labels_and_bounds_when_they_are_named(run):
    rows = (
        f"{['fog', 'none', 'sun'][i // 20]},{(i + 7 * (i % 3)) * 1.35:.2f}\n" for i in range(60)
    )
    Path("t.csv").write_text("sky,share\n" + "".join(rows))
    assert "'sky' (text); --columns fits text as labels" in run("fit t.csv -o m.json")[2]
    assert run("fit t.csv -o m.json --columns sky,share --support share=0,100")[0] == 0
    sky, share = jp.load("m.json").marginals
    assert (sky.levels, tuple(share.support)) == (("fog", "none", "sun"), (0, 100))


def test_fit_takes_and_estimates_df(run):
    t = stats.multivariate_t(shape=np.eye(2), df=3, seed=0).rvs(3000)
    np.savetxt("t.csv", stats.norm.ppf(stats.t.cdf(t, 3)), delimiter=",", header="a,b", comments="")
    assert run("fit t.csv -o m.json --df 7.5")[0] == 0
    assert jp.load("m.json").df == 7.5
    assert "estimated df = " in run("fit t.csv -o m.json --df fit")[2]
    assert json.loads(run("check m.json --json")[1])["df"] == pytest.approx(3, abs=0.8)


def test_ordered_labels_keep_their_order_through_parquet(run):
    pytest.importorskip("pyarrow")
    Path("m.toml").write_text(
        'variables.a = { values = ["S", "M", "L"], weights = [0.2, 0.5, 0.3] }'
    )
    assert run("sample m.toml -n 100 --method lhs -o x.parquet")[0] == 0
    assert run("fit x.parquet -o m.json --columns a --missing M")[0] == 0
    (size,) = jp.load("m.json").marginals
    assert (size.levels, size.cdf(0), size.cdf(1)) == (("S", "M", "L"), *[pytest.approx(0.4)] * 2)


def test_fit_warns_of_a_code_for_missing_and_names_the_option(run):
    data = str(Path(__file__).parent / "files" / "published" / "missing_code.csv")
    assert "`--missing -999`" in run("fit -o m.json", data)[2]
    assert "-999" not in run("fit -o m.json --missing -999", data)[2]
    vector = jp.load("m.json")
    assert vector.marginals[0].mean == pytest.approx(11.85, abs=0.05)
    assert vector.corr[0, 1] == pytest.approx(-0.99, abs=0.01)


def test_fit_takes_options_for_reading(run):
    Path("raw.txt").write_text("Station\n1.250;2\n2.500;-999\nM;5\n4.125;3\n3.000;4\n1.750;2\n")
    status, _, err = run("fit raw.txt -o m.json --header none --decimal . --missing -999,M")
    assert status == 0 and "left out raw.txt, line 1" in err and "1 in 'x0', 1 in 'x1'" in err
    assert [m.mean for m in jp.load("m.json").marginals] == pytest.approx([2.525, 3.2], abs=0.2)


def test_check_reports_as_text_or_json(run):
    assert run("check model.toml") == (0, f"{jp.load('model.toml').report()}\n", "")
    report = json.loads(run("check model.toml --json")[1], parse_constant=pytest.fail)
    assert (report["status"], report["pairs"][0]["achieved"]) == ("met", 0.3)
    assert report["marginals"][0]["low"] is None


def test_check_plots(run):
    pytest.importorskip("matplotlib")
    assert run("check model.toml --plot x.PNG")[0] == 0
    assert Path("x.PNG").read_bytes().startswith(b"\x89PNG")


def test_check_exits_1_with_the_reason(run):
    status, out, err = run("check unmet.toml")
    assert (status, err) == (1, "")
    assert "attainable range [-0.762874, 0.762874]" in out
    status, out, _ = run("check unmet.toml --json")
    reason = json.loads(out)
    assert (status, reason["status"], reason["cause"]) == (1, "infeasible", "pair")
    assert reason["pairs"][0]["upper"] == pytest.approx(0.762874)


def test_a_repaired_model_passes_with_a_warning(run):
    Path("m.toml").write_text("repair = true\n" + Path("unmet.toml").read_text())
    status, out, err = run("check m.toml --json")
    assert (status, json.loads(out)["status"]) == (0, "repaired")
    assert err.startswith("jaxpoly: warning: The target correlation cannot be met")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("sample model.toml", "required: -n"),
        ("sample model.toml -n 2.5", "not a whole number"),
        ("sample model.toml -n 1.000", "not a whole number"),
        ("sample model.toml -n nan", "not a whole number"),
        ("sample model.toml -n 1e999999999", "not a whole number"),
        ("sample model.toml -n 1e10 --method lhs", "at most"),
        ("sample model.toml -n 1 --method sobel", "Did you mean 'sobol'"),
        ("sample model.toml -n 1 -o x.xls", "must end in .csv"),
        ("sample model.toml -n 1 -o gone/x.csv", "no folder gone"),
        ("sample model.toml -n 1 -o .", "is a folder"),
        ("sample model.toml -n 1 -o model.toml", "overwrite the input"),
        ("sample data.toml -n 1 -o data.csv", "overwrite the input"),
        ("sample unmet.toml -n 1 -o data.csv", "attainable range"),
        ("check gone.toml", "gone.toml: No such file"),
        ("check data.csv", "is a table, not a model"),
        ("check model.toml --plot x.doc", "must end in .png"),
        ("fit data.csv -o data.csv", "overwrite the input"),
        ("fit data.csv -o model.toml", "must end in .json"),
        ("fit data.csv -o m.json --columns date", "neither numbers nor labels"),
        ("fit data.csv -o m.json --support wind=0", "a name and two bounds"),
        ("fit data.csv -o m.json --support wnd=0,9", "Did you mean 'wind'"),
        ("fit data.csv -o m.json --df 0", "neither a number, from 1, nor fit"),
        ("fit data.csv -o m.json --header 0", "neither a line number"),
        ("fit data.csv -o m.json --columns ,", "one or more"),
    ],
)
def test_bad_input_gives_one_message_and_touches_no_file(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(line)
    assert (status, out, err.count("jaxpoly: ")) == (2, "", 1)
    assert err.startswith("jaxpoly: error: ") and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("sample unmet.toml -n 1 -o x.parquet", "parquet"),
        ("fit x.xlsx -o m.json", "xlsx"),
        ("check unmet.toml --plot x.png", "plot"),
    ],
)
def test_a_missing_extra_is_named_before_any_work(run, monkeypatch, line, extra):
    for module in EXTRAS:
        monkeypatch.setitem(sys.modules, module, None)
    status, _, err = run(line)
    assert status == 2 and f'pip install ".[{extra}]"' in err


def test_ctrl_c_is_quiet_and_keeps_the_old_file(run, monkeypatch):
    def interrupted(*_, **__):
        yield np.zeros((1, 3))
        raise KeyboardInterrupt

    monkeypatch.setattr(jp.RandomVector, "batches", interrupted)
    Path("x.csv").write_text("old")
    assert run("sample model.toml -n 5 -o x.csv") == (130, "", "")
    assert Path("x.csv").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
@pytest.mark.parametrize(
    ("mishap", "status", "said"),
    [
        ("signal.raise_signal(signal.SIGINT)", 130, ""),
        (
            "resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))",
            2,
            "jaxpoly: error: x.xlsx: File too large\n",
        ),
    ],
    ids=["ctrl-c", "full disk"],
)
def test_an_unfinished_workbook_leaves_nothing(tmp_path, mishap, status, said):
    code = f"""
import resource, signal, sys, numpy as np, jaxpoly as jp
signal.signal(signal.SIGINT, signal.default_int_handler)
def batches(*_, **__):
    yield np.ones((1000, 3))
    {mishap}
    yield np.random.default_rng(0).random((5000, 3))
jp.RandomVector.batches = batches
from jaxpoly._cli.main import main
sys.exit(main())
"""
    Path("x.xlsx").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    command = [sys.executable, "-c", code, "sample", "model.toml", "-n", "6000", "-o", "x.xlsx"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (status, said)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_while_jax_loads_ends_at_once():
    code = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
class Interrupt:
    def find_spec(self, name, *_):
        if name == "jax":
            try:
                signal.raise_signal(signal.SIGINT)
            except BaseException:  # as a callback of the garbage collector does
                pass
sys.meta_path.insert(0, Interrupt())
from jaxpoly._cli.main import main
sys.exit(main())
"""
    command = [sys.executable, "-c", code, "sample", "model.toml", "-n", "5"]
    done = subprocess.run(command, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")


def test_the_choices_are_the_librarys():
    assert (arguments.KINDS, set(arguments.METHODS)) == (KINDS, set(METHODS))


@pytest.mark.parametrize("words", [[], ["sample"], ["fit"], ["check"]])
def test_help_needs_no_jax(words):
    code = "import runpy; runpy.run_module('jaxpoly', run_name='__main__')"
    command = [*without(("jax", "numpy", "scipy"), code), *words, "--help"]
    assert b"examples:\n  jaxpoly " in subprocess.check_output(command)


def test_sampling_a_model_loads_no_reader_or_fit_and_compiles_only_the_draws():
    code = """
import jax
from jaxpoly._cli.main import main
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
sys.exit(main("sample model.toml -n 1000 -o x.csv".split()))
"""
    needless = ("jaxpoly._fitting", "jaxpoly._models.saved", "jaxpoly._files.read.tables", *EXTRAS)
    assert subprocess.check_output(without(needless, code)).count(b"backend_compile") <= 1


def test_a_plain_install_serves_all_three_and_ends_quietly_on_a_closed_pipe(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    code = (
        "from jaxpoly._cli.main import main\n"
        "lines = ['fit data.csv -o m.json', 'check m.json', 'sample m.json -n 1e12']\n"
        "sys.exit(any(main(line.split()) for line in lines))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(without(EXTRAS, code), **pipes) as process:
        assert any(line.startswith(b"wind,") and b'"' in line for line in process.stdout)
        process.stdout.close()
        assert process.wait(60) == 0
        assert [line.split()[1] for line in process.stderr] == [b"skipped", b"fitted"]
