"""The Celery worker, and the Redis stores that hold jobs and anchors."""
