"""`ntfas-train`: train a receiver, or calibrate a surface."""

from ntfas_torch.allocator import lasting_imports
from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("train", _run)


def _run(job: Job) -> None:
    with lasting_imports():  # not before --help has had its turn
        from ntfas_torch.training.run import train

    train(job.options, job.folder, job.typed, job.to_resume)


if __name__ == "__main__":
    main()
