"""Every setting of the API and the workers. Each is read from the environment as REQUOTE_<NAME>."""

import re
from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from requote.worker import machine

PREFIX = "REQUOTE_"
DAY = 86_400
PATH_PREFIX = re.compile(r"(/[\w~-][\w.~-]*)*/?", re.ASCII)
"""Plain segments alone, since a prefix is put into headers and pages as it is."""

_WORKER_BYTES = 512 * 2**20
"""A worker process at rest, with its default budget for programs."""


class StartupError(Exception):
    """The service cannot start as it is set up. The message says what to change, and holds no secret."""


def _workers_that_fit() -> int:
    return max(min(machine.cores(), machine.memory_bytes() // _WORKER_BYTES), 1)


def _quarter_of_memory() -> int:
    return machine.memory_bytes() // 4 // 2**20


class Settings(BaseSettings):
    """docs/deployment.md describes each field."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, allow_inf_nan=False)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65_535)
    root_path: str = ""
    data_dir: Path = Path(".requote")
    redis_url: SecretStr | None = None
    workers: int = Field(default_factory=_workers_that_fit, ge=1, le=1024)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    api_keys: SecretStr | None = None
    api_keys_file: Path | None = None
    allow_anonymous: bool = False
    allowed_hosts: str = ""

    max_body_bytes: int = Field(default=32 * 2**20, ge=1024)
    max_queued_quotes: int = Field(default=25_000, ge=1)
    max_anchors: int = Field(default=100_000, ge=1)
    max_memory_mb: int = Field(default_factory=_quarter_of_memory, ge=4)
    max_programs_mb: int = Field(default=256, ge=0)
    max_live_positions: int = Field(default=25_000, ge=1)
    max_live_mb: int = Field(default=2048, ge=0)
    evict_ended_jobs: bool = False

    job_ttl_seconds: int = Field(default=7 * DAY, ge=1, le=3650 * DAY)
    anchor_ttl_seconds: int = Field(default=14 * DAY, ge=1, le=3650 * DAY)
    lease_seconds: float = Field(default=8.0, ge=0.5, le=3600)
    refinement_share: float = Field(default=0.25, ge=0, le=1)

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: object) -> object:
        """Kubernetes sets REQUOTE_PORT=tcp://ADDRESS in every pod beside a Service named `requote`."""
        return cls.model_fields["port"].default if str(value).startswith("tcp://") else value

    @field_validator("root_path")
    @classmethod
    def _check_prefix(cls, value: str) -> str:
        if not PATH_PREFIX.fullmatch(value):
            raise ValueError("give a path such as /pricing, of letters, digits and - _ . ~")
        return value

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
