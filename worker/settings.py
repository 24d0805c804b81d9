"""Every setting of the API and the workers. Each is read from the environment as REQUOTE_<NAME>."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

PREFIX = "REQUOTE_"
DAY = 86_400


class StartupError(Exception):
    """The service cannot start as it is set up. The message says what to change, and holds no secret."""


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quarter_of_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**22


class Settings(BaseSettings):
    """docs/deployment.md describes each field."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, allow_inf_nan=False)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65_535)
    data_dir: Path = Path(".requote")
    redis_url: SecretStr | None = None
    workers: int = Field(default_factory=_cores, ge=1, le=1024)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    api_keys: SecretStr | None = None
    api_keys_file: Path | None = None
    allow_anonymous: bool = False
    allowed_hosts: str = ""

    max_body_bytes: int = Field(default=32 * 2**20, ge=1024)
    max_queued_quotes: int = Field(default=25_000, ge=1)
    max_anchors: int = Field(default=100_000, ge=1)
    max_memory_mb: int = Field(default_factory=_quarter_of_memory, ge=4)

    job_ttl_seconds: int = Field(default=7 * DAY, ge=1, le=3650 * DAY)
    anchor_ttl_seconds: int = Field(default=14 * DAY, ge=1, le=3650 * DAY)
    lease_seconds: float = Field(default=8.0, ge=0.5, le=3600)
    refinement_share: float = Field(default=0.25, ge=0, le=1)

    @property
    def store_url(self) -> str:
        if self.redis_url is None:
            raise StartupError("No Redis to connect to: give --redis-url or set REQUOTE_REDIS_URL.")
        return self.redis_url.get_secret_value()

    def environment(self) -> dict[str, str]:
        """These settings for a child process. Secrets go this way because a command line is public."""
        return {
            PREFIX + name.upper(): value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            for name, value in self
            if value is not None
        }
