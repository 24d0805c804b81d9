"""The engine as the service sees it: check a request, then start its program."""

from requote.engine.books.job import Book
from requote.engine.jobs.kinds import Kind, Request, parse, prepare, start
from requote.engine.pricing.answer import Finished, PreparedJob

__all__ = ["Book", "Finished", "Kind", "PreparedJob", "Request", "parse", "prepare", "start"]
