"""From flags and the environment to checked settings, for the commands that use the store."""

import argparse
import sys
from collections.abc import Callable

from pydantic import SecretStr, ValidationError

from requote.service.supervising.embedded import running_store_url
from requote.worker.diagnosis import check_server
from requote.worker.logs import configure_logs
from requote.worker.settings import PREFIX, Settings, StartupError


def run_with_settings(command: str, args: argparse.Namespace, action: Callable[[Settings], int]) -> int:
    """The exit status of `action`, or 2 with a plain message for whatever is set up wrongly."""
    given = {name: value for name, value in vars(args).items() if name in Settings.model_fields and value is not None}
    try:
        settings = Settings(**given)
        configure_logs(settings.log_level)
        if command != "serve" and settings.redis_url is None:
            settings.redis_url = SecretStr(running_store_url(settings.data_dir))
        if settings.redis_url:
            check_server(settings.store_url)
        return action(settings)
    except ValidationError as error:
        for item in error.errors():
            name = str(item["loc"][0])
            source = f"--{name.replace('_', '-')}" if name in given else PREFIX + name.upper()
            print(f"requote {command}: {source}: {item['msg'].removeprefix('Value error, ')}", file=sys.stderr)
    except StartupError as error:
        print(f"requote {command}: {error}", file=sys.stderr)
    return 2
