"""`ntfas-decode`: run a receiver on recorded frames."""

from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("decode", _run)


def _run(job: Job) -> None:
    from ntfas_torch.decoding.run import decode  # not before --help has had its turn

    decode(job.options)


if __name__ == "__main__":
    main()
