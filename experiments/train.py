"""Run one experiment or a sweep: `python experiments/train.py +N=20`. See `--help`."""

from dopd_command import main

if __name__ == "__main__":
    main()
