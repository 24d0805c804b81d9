"""The engine as the service sees it: check a request, then start its program."""

from requote.engine.books.job import Book
from requote.engine.jobs.kinds import Kind, Request, parse, prepare, start
from requote.engine.pricing.answer import Finished, Job

__all__ = ["Book", "Finished", "Job", "Kind", "Request", "parse", "prepare", "start"]
