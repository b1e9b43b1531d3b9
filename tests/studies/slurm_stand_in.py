"""sbatch, sacct, scontrol and srun for one machine. An array's jobs run one after another.

A file `JOB.pid` in the state folder holds a running job's process, and `JOB.state` its state.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

STATE = Path(os.environ["STAND_IN_STATE"])
name, *words = sys.argv[1:]

if name == "sbatch":
    number = 100 + len(list(STATE.glob("*.sh")))
    script = STATE / f"{number}.sh"
    script.write_text(Path(words[-1]).read_text())
    array = re.search(r"--array=0-(\d+)", script.read_text())
    jobs = [f"{number}_{k}" for k in range(int(array[1]) + 1)] if array else [str(number)]
    for job in jobs:
        (STATE / f"{job}.state").write_text("PENDING")
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    subprocess.Popen([sys.executable, __file__, "node", script, *jobs], **quiet)
    print(f"Submitted batch job {number}")
elif name == "node":
    for job in words[1:]:
        number, _, task = job.partition("_")
        variables = {"SLURM_JOB_ID": number, "SLURM_NTASKS": "1", "SLURM_PROCID": "0", "JOB": job}
        if task:
            variables |= {"SLURM_ARRAY_JOB_ID": number, "SLURM_ARRAY_TASK_ID": task}
        state = STATE / f"{job}.state"
        while state.read_text() == "PENDING":
            state.write_text("RUNNING")
            code = subprocess.run(["bash", words[0]], env=os.environ | variables).returncode
        state.write_text("FAILED" if code else "COMPLETED")
elif name == "srun":
    (STATE / f"{os.environ['JOB']}.pid").write_text(str(os.getpid()))
    log = re.sub("%A_%a|%j", os.environ["JOB"], words[words.index("--output") + 1])
    with open(log.replace("%t", "0"), "a") as stream:
        os.dup2(stream.fileno(), 1)
        os.dup2(stream.fileno(), 2)
    command = words[words.index("--error") + 2 :]
    os.execve(command[0], command, os.environ | {"SLURM_STEP_ID": "0"})
elif name == "sacct":
    print("JobID|State|NodeList")
    for state in STATE.glob("*.state"):
        print(f"{state.stem}|{state.read_text()}|here")
elif name == "scontrol":
    (STATE / f"{words[1]}.state").write_text("PENDING")
    (STATE / f"{words[1]}.requeued").touch()
