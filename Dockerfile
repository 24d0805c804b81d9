FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/requote && /opt/requote/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/requote /opt/requote
RUN useradd --create-home --uid 10001 requote && install -d -o requote -g requote /data
ENV PATH=/opt/requote/bin:$PATH \
    REQUOTE_HOST=0.0.0.0 \
    REQUOTE_DATA_DIR=/data \
    NUMBA_CACHE_DIR=/home/requote/kernels
USER requote
WORKDIR /home/requote
# Compiled for this processor. A container on another kind compiles again when it starts.
# With a read-only root, a worker copies the kernels to /data or /tmp: mount one of them.
RUN python -c "from engine.jobs.warmup import warm; warm(processes=4)"
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import os, urllib.request as r; p = os.environ.get('REQUOTE_PORT', ''); r.urlopen('http://127.0.0.1:%s/readyz' % (p if p.isdigit() else 8000), timeout=4)"]
ENTRYPOINT ["requote"]
CMD ["serve"]
