# docker compose up --build --scale worker=4
services:
  api:
    build: .
    # Anonymous because the port is published on loopback alone. Set REQUOTE_API_KEYS before you publish it wider.
    command: ["api", "--host", "0.0.0.0", "--allow-anonymous"]
    environment:
      REQUOTE_REDIS_URL: redis://redis:6379/0
      REQUOTE_API_KEYS: ${REQUOTE_API_KEYS:-}
      REQUOTE_ALLOWED_HOSTS: api
    ports:
      - "127.0.0.1:8000:8000"
    depends_on: [redis]
    init: true
    restart: unless-stopped

  worker:
    build: .
    command: ["worker"]
    environment:
      REQUOTE_REDIS_URL: redis://redis:6379/0
      REQUOTE_WORKERS: ${REQUOTE_WORKERS:-2}
    # A worker serves no HTTP. The API's health check covers it: /readyz needs a live worker.
    healthcheck:
      disable: true
    depends_on: [redis]
    init: true
    restart: unless-stopped

  redis:
    image: redis:7.2-alpine
    # With "always", Redis exits when its disk is full. With "everysec" it refuses writes until there is room.
    command:
      ["redis-server", "--appendonly", "yes", "--appendfsync", "everysec", "--save", "",
       "--maxmemory", "2gb", "--maxmemory-policy", "noeviction"]
    volumes:
      - store:/data
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 10s
    restart: unless-stopped

volumes:
  store:
