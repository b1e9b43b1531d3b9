import subprocess
import sys

SHARED = "from batfit_lab.solvers.compiled import inner\n@inner\ndef value():\n    return {}\n"
CALLER = (
    "from batfit_lab.solvers.compiled import kernel\nfrom shared import value\n"
    "@kernel\ndef call():\n    return value()\n"
    "print(call(), sum(call.stats.cache_hits.values()))\n"
)


def run(folder, before=""):
    code = [sys.executable, "-B", "-c", f"{before}import caller"]
    return subprocess.run(code, cwd=folder, capture_output=True, text=True).stdout.split()


def test_editing_a_shared_file_renews_the_kernels_that_call_it(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "shared.py").write_text(SHARED.format(1))
    assert (run(tmp_path), run(tmp_path)) == (["1", "0"], ["1", "1"])
    (tmp_path / "shared.py").write_text(SHARED.format(2))
    assert run(tmp_path) == ["2", "0"]


def test_a_kernel_that_another_process_has_listed_but_not_yet_written_is_not_used(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "shared.py").write_text(SHARED.format(1))
    run(tmp_path)
    older = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    (tmp_path / "shared.py").write_text(SHARED.format(2))
    run(tmp_path)
    for path, code in older.items():
        path.write_bytes(code)
    assert (run(tmp_path), run(tmp_path)) == (["2", "0"], ["2", "1"])


def test_kernels_run_where_no_folder_can_be_written(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "shared.py").write_text(SHARED.format(1))
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops root too
    blocked = str(tmp_path / "__pycache__")
    no_home = f"import os; os.environ.update(HOME={blocked!r}, XDG_CACHE_HOME={blocked!r}); "
    assert run(tmp_path, no_home) == run(tmp_path, no_home) == ["1", "0"]
