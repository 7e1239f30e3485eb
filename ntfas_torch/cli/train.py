"""`ntfas-train`: train a receiver, or calibrate a surface."""

from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("train", _run)


def _run(job: Job) -> None:
    from ntfas_torch.training.run import train  # not before --help has had its turn

    train(job.options, job.folder, job.typed, job.to_resume)


if __name__ == "__main__":
    main()
