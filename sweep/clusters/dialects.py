"""How each batch system spells a request."""

from typing import NamedTuple

from ddesweep.clusters.settings import ClusterSettings


class Dialect(NamedTuple):
    """The fields are format strings over a job's needs."""

    prefix: str
    submit: str  # reads the script from its standard input
    task_number: str  # the variable that numbers an array's tasks
    array: str
    resources: tuple[str, ...]
    queue: str
    account: str
    gpu: str
    no_log: tuple[str, ...]


DIALECTS = {
    "slurm": Dialect(
        "#SBATCH", "sbatch", "SLURM_ARRAY_TASK_ID", "--array=1-{tasks}",
        ("--job-name=ddesweep", "--ntasks=1", "--cpus-per-task={cores}", "--mem={megabytes}M", "--time={clock}"),
        "--partition={}", "--account={}", "--gres=gpu:1", ("--output=/dev/null",),
    ),
    "pbs": Dialect(
        "#PBS", "qsub", "PBS_ARRAY_INDEX", "-J 1-{tasks}",
        ("-N ddesweep", "-j oe", "-l select=1:ncpus={cores}:mem={megabytes}mb{gpu}", "-l walltime={clock}"),
        "-q {}", "-A {}", "", ("-o /dev/null", "-e /dev/null"),
    ),
    "sge": Dialect(
        "#$", "qsub", "SGE_TASK_ID", "-t 1-{tasks}",
        ("-N ddesweep", "-S /bin/bash", "-cwd", "-j y", "-l mem_free={megabytes}M", "-l h_rt={clock}"),
        "-q {}", "-P {}", "-l gpu=1", ("-o /dev/null",),
    ),
    "lsf": Dialect(
        "#BSUB", "bsub", "LSB_JOBINDEX", '-J "ddesweep[1-{tasks}]"',
        ("-o ddesweep-%J-%I.out", "-n {cores}", '-R "span[hosts=1]"', "-M {megabytes}MB", "-W {clock}"),
        "-q {}", "-P {}", '-gpu "num=1"', ("-o /dev/null",),
    ),
}  # fmt: skip


def array_directives(cluster: ClusterSettings, tasks: int) -> list[str]:
    """The header of a job array's script."""
    dialect = DIALECTS[cluster.kind]
    needs = {
        "cores": cluster.cores,
        "megabytes": cluster.megabytes(),
        "clock": cluster.clock(),
        "gpu": ":ngpus=1" * cluster.gpu,
    }
    lines = [
        # PBS refuses an array of one.
        dialect.array.format(tasks=tasks) if tasks > 1 or cluster.kind != "pbs" else "",
        *(line.format(**needs) for line in dialect.resources),
        cluster.queue and dialect.queue.format(cluster.queue),
        cluster.account and dialect.account.format(cluster.account),
        dialect.gpu * cluster.gpu,
        *cluster.directives,
    ]
    return [f"{dialect.prefix} {line}" for line in lines if line]
