"""The commands. They stand outside `dopd_torch`, so that `dopd --help` need not wait for torch."""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import yaml

# torch-geometric causes this one as it is imported, and a user can do nothing about it.
warnings.filterwarnings("ignore", r"`torch\.jit\.script` is deprecated")


def main() -> None:
    spec = find_spec("dopd_torch")
    if spec and spec.origin and not {"-h", "--help"}.isdisjoint(sys.argv[1:]):
        package = Path(spec.origin).parent
        # A wheel carries the configs inside the package; a checkout has them beside it.
        files = (folder / "conf" / "config.yaml" for folder in (package, package.parent))
        config = yaml.safe_load(next(filter(Path.exists, files)).read_text(encoding="utf-8"))
        print(config["hydra"]["help"]["template"])
        return
    from dopd_torch.runner import cli

    cli.main()


def keys() -> None:
    from dopd_torch.agents import peers

    peers.main()
