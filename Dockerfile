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
RUN requote warm
VOLUME /data
EXPOSE 8000
# Unlike urllib, http.client never takes a proxy from the environment.
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import http.client as h, os, sys; p = os.environ.get('REQUOTE_PORT', ''); c = h.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000, timeout=4); c.request('GET', '/readyz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["requote"]
CMD ["serve"]
