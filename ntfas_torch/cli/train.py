"""`ntfas-train`: train a receiver, or calibrate a surface."""

from ntfas_torch.allocator import lasting_imports
from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("train", _run)


def _run(job: Job) -> float:
    """Train, and return the lowest validation loss, which is that of `best.ckpt`."""
    with lasting_imports():  # imported here, so that --help is quick
        from ntfas_torch.training.run import train

    training = train(job.options, job.folder, job.typed, job.to_resume)
    return next(row for row in training.curve if row["step"] == training.best_step)[
        "validation_loss"
    ]


if __name__ == "__main__":
    main()
