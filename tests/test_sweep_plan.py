"""Sweep files and notebooks are checked before anything runs."""

import pytest

from fdalab import InputError
from fdalab.cli import main
from fdalab.studies.sweeps.plan import read_plan

NOTEBOOK = """\
# %% tags=["parameters"]
subjects = 20
noise: float = 1.0
method, draws = "a", 2**9

# %%
run_replicates(None)
"""
HEAD = 'notebook = "study.py"\nreplicates = 10\n'


@pytest.fixture
def write(tmp_path):
    def files(settings="", notebook=NOTEBOOK, head=HEAD):
        (tmp_path / "study.py").write_text(notebook)
        (tmp_path / "study.toml").write_text(head + settings)
        return tmp_path / "study.toml"

    return files


DESIGN = """
[fixed]
method = "b"
[grid]
noise = [1, 2]
[[scenarios]]
subjects = 5
[[scenarios]]
subjects = 6
noise = 3
replicates = 2
[[scenarios]]
subjects = 5
replicates = 30
grid = { noise = [2.0, 4] }
[quick]
replicates = 3
only = [{ noise = [1, 4] }, { subjects = 6 }]
fixed = { draws = 9 }
"""


def listing(plan):
    names = ("subjects", "noise", "draws")
    return [(*(s.parameters[name] for name in names), s.replicates) for s in plan.scenarios]


def test_listed_scenarios_are_crossed_with_the_grid(write):
    plan, full = read_plan(write(DESIGN)), 512
    assert listing(plan) == [(5, 1, full, 10), (5, 2, full, 30), (6, 3, full, 2), (5, 4, full, 30)]
    assert plan.scenarios[0].given == {"method": "b", "subjects": 5, "noise": 1}


def test_the_quick_preset_and_a_replicate_count(write):
    assert listing(read_plan(write(DESIGN), "quick")) == [(5, 1, 9, 3), (6, 3, 9, 2), (5, 4, 9, 3)]
    assert {s.replicates for s in read_plan(write(DESIGN), "quick", 7).scenarios} == {7}


def test_a_stream_depends_on_values_alone(write):
    def streams(settings, notebook=NOTEBOOK):
        return [s.stream for s in read_plan(write(settings, notebook)).scenarios]

    both = streams("[grid]\nsubjects = [20, 30]")
    assert both[0] != both[1]
    assert streams("") == both[:1]
    assert streams("[grid]\nnoise = [1]\nsubjects = [30.0, 20]") == both[::-1]

    paired = 'seed_by = ["subjects"]\n[grid]\nsubjects = [20, 30]\n'
    first, same, other, _ = streams(paired + 'method = ["a", "b"]')
    assert first == same != other
    assert streams(paired, NOTEBOOK.replace("noise", "bandwidth")) == [first, other]


def test_the_hash_covers_code_and_helpers_but_not_prose(write, tmp_path):
    def hashed(notebook):
        return read_plan(write(notebook=notebook)).simulation.hash

    prose = "# %% [markdown]\n# Words\n\n" + NOTEBOOK.replace("= 20", "=20  # People.")
    assert hashed(prose + "\n# %%\nplot()\n") == hashed(NOTEBOOK) != hashed("import a\n" + NOTEBOOK)
    before = hashed("import a\n" + NOTEBOOK)
    (tmp_path / "a.py").write_text("")
    assert hashed("import a\n" + NOTEBOOK) != before


PLAIN = NOTEBOOK.replace("run_replicates(None)", "result = {}")
SEEDED = PLAIN.replace("subjects = 20", "seed = 0")
MANY = str(list(range(400)))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"settings": "[grid]\nsubjcts = [1]"}, "no parameter 'subjcts'. Did you mean 'subjects'"),
        ({"settings": "[[scenarios]]\n[[scenarios]]\nnois = 1"}, "Did you mean 'noise'"),
        ({"settings": "[quick]\nfixed = {draw = 1}"}, "Did you mean 'draws'"),
        ({"settings": "[quick]\nonly = {subjects = 3}"}, "matches no scenario"),
        ({"settings": 'seed_by = ["subject"]'}, "Did you mean 'subjects'"),
        ({"settings": "sead = 1"}, "no setting 'sead'. Did you mean 'seed'"),
        ({"settings": "seed = -1"}, "seed must be a whole number of at least 0"),
        ({"settings": "[grid]\nnoise = 1"}, "noise needs a list"),
        ({"settings": "[grid]\nnoise = []"}, "noise needs a list"),
        ({"settings": "[grid]\nnoise = [2020-01-01]"}, "cannot hold"),
        ({"settings": "[fixed]\nnoise = 1\n[grid]\nnoise = [1]"}, "in both"),
        ({"settings": f"[grid]\nnoise = {MANY}\nsubjects = {MANY}"}, "160,000 scenarios"),
        ({"settings": "[[scenarios]]\nreplicates = 0"}, "replicates must be"),
        ({"settings": 'files = ["../x"]'}, "not a file inside"),
        ({"settings": "[grid"}, "not a TOML sweep file"),
        ({"head": 'notebook = "study.py"'}, "needs `replicates`"),
        ({"head": HEAD.replace("study", "other")}, "There is no notebook"),
        ({"head": HEAD.replace(".py", ".toml")}, "not a .py or .ipynb notebook"),
        ({"notebook": NOTEBOOK.replace(' tags=["parameters"]', "")}, "no parameters cell"),
        ({"notebook": NOTEBOOK.replace("None)", "None")}, "not valid Python"),
        ({"notebook": NOTEBOOK.replace("run_replicates", "print")}, "nothing to record"),
        ({"notebook": PLAIN}, "no parameter `seed`"),
        ({"notebook": SEEDED, "settings": "[grid]\nseed = [1]"}, "its own seed"),
        (
            {
                "notebook": NOTEBOOK.replace("1.0", "1 / subjects"),
                "settings": "[fixed]\nsubjects=1",
            },
            "computes noise from subjects",
        ),
        (
            {
                "notebook": NOTEBOOK.replace("run_replicates(", "noise = 5\nrun_replicates("),
                "settings": "[grid]\nnoise = [1, 2]",
            },
            "sets noise = 5, which would undo",
        ),
        (
            {"head": 'notebook = "study.py"\n', "settings": "[fixed]\nreplicates = 5"},
            "above the first [table]",
        ),
    ],
)
def test_bad_input_is_refused_in_a_line_before_anything_runs(write, capsys, files, message):
    file = write(**files)
    assert main(["sweep", str(file), "--out", str(file.parent / "out")]) == 2
    said = capsys.readouterr().err
    assert message in said and said.count("\n") == 1
    assert not (file.parent / "out").exists()


@pytest.mark.parametrize("option", ["--jobs", "--replicates", "--block-size"])
def test_counts_are_positive(write, capsys, tmp_path, option):
    assert main(["sweep", str(write()), "--out", str(tmp_path / "out"), option, "0"]) == 2
    assert "at least 1, not 0" in capsys.readouterr().err


def test_a_missing_file_or_an_unknown_preset(tmp_path, write):
    with pytest.raises(InputError, match="Cannot read the sweep file"):
        read_plan(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="preset must be"):
        read_plan(write(), "medium")


def test_a_default_that_is_arithmetic_is_its_value(write):
    plan = read_plan(write("[[scenarios]]\n[[scenarios]]\ndraws = 512"))
    assert [scenario.parameters["draws"] for scenario in plan.scenarios] == [512]


def test_a_parameter_may_be_converted_in_a_later_cell(write):
    notebook = NOTEBOOK.replace("run_replicates(", "noise = float(noise)\nrun_replicates(")
    assert len(read_plan(write("[grid]\nnoise = [1, 2]", notebook)).scenarios) == 2


def test_ten_and_ten_point_zero_share_their_draws_but_not_their_results(write):
    """Code that needs a count fails on 10.0, and correcting it must run the scenario again."""
    a, b = (read_plan(write(f"[fixed]\nsubjects = {n}")).scenarios[0] for n in ("10", "10.0"))
    assert a.stream == b.stream and a.key != b.key


def test_a_module_in_a_folder_without_init_counts_as_the_notebooks_code(write, tmp_path):
    file = write(notebook=NOTEBOOK.replace("run_rep", "from helpers.design import K\nrun_rep"))
    (tmp_path / "helpers").mkdir()
    hashes = set()
    for value in (1, 100):
        (tmp_path / "helpers" / "design.py").write_text(f"K = {value}")
        hashes.add(read_plan(file).simulation.hash)
    assert len(hashes) == 2
