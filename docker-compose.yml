# The whole stack on one machine. Copy .env.example to .env, fill it in, then: docker compose up --build
# Needs Compose 2.24 or newer. Temporal and its UI have no login here, so every port stays on 127.0.0.1.
name: stepmeter

x-postgres-password: &postgres-password ${POSTGRES_PASSWORD:?set it in .env, as .env.example shows}

x-stepmeter: &stepmeter
  build:
    context: .
    args: { EXTRAS: "${EXTRAS:-}" }
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Brings in the keys of providers that only the settings file names.
  env_file:
    - path: .env
      required: false
  environment:
    STEPMETER_DATABASE_URL: postgresql://stepmeter:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/stepmeter
    STEPMETER_ENCRYPTION_KEYS: ${STEPMETER_ENCRYPTION_KEYS:?set it in .env, from `stepmeter encryption generate`}
    STEPMETER_API_TOKEN: ${STEPMETER_API_TOKEN:?set it in .env, as .env.example shows}
    STEPMETER_ALERT_SECRET: ${STEPMETER_ALERT_SECRET:-}
    STEPMETER_CONFIG: /etc/stepmeter/stepmeter.toml
    STEPMETER_TEMPORAL_UI_URL: http://127.0.0.1:${TEMPORAL_UI_PORT:-8233}
    TEMPORAL_ADDRESS: temporal:7233
    TEMPORAL_NAMESPACE: default
    OPENAI_API_KEY: ${OPENAI_API_KEY:-}
    ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
    STRIPE_API_KEY: ${STRIPE_API_KEY:-}
    STRIPE_WEBHOOK_SECRET: ${STRIPE_WEBHOOK_SECRET:-}
  volumes:
    - type: bind
      source: ${STEPMETER_CONFIG:-./docker/stepmeter.toml}
      target: /etc/stepmeter/stepmeter.toml
      read_only: true
      bind:
        create_host_path: false

x-serving: &serving
  restart: unless-stopped
  # A step killed after the provider has answered pays the provider again, so steps in flight get time to end.
  stop_grace_period: 2m
  depends_on:
    migrate: { condition: service_completed_successfully }
    temporal-namespace: { condition: service_completed_successfully }

x-temporal-tools: &temporal-tools
  image: temporalio/admin-tools:1.32.2
  entrypoint: [/bin/sh]
  volumes: ["./docker/temporal:/setup:ro"]

services:
  postgres:
    image: postgres:18.6
    restart: unless-stopped
    command: [postgres, -c, max_connections=300]
    shm_size: 256mb
    environment:
      POSTGRES_USER: stepmeter
      POSTGRES_PASSWORD: *postgres-password
    ports: ["127.0.0.1:${POSTGRES_PORT:-5432}:5432"]
    volumes:
      - postgres:/var/lib/postgresql
      - ./docker/create-databases.sql:/docker-entrypoint-initdb.d/create-databases.sql:ro
    healthcheck:
      # Over TCP, because the server that runs the first-start scripts already answers on the socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=stepmeter]
      interval: 5s
      timeout: 5s
      retries: 24

  temporal-schema:
    <<: *temporal-tools
    command: [/setup/update-schema.sh]
    environment:
      SQL_PASSWORD: *postgres-password
    depends_on:
      postgres: { condition: service_healthy }

  temporal:
    image: temporalio/server:1.32.2
    restart: unless-stopped
    environment:
      DB: postgres12
      DB_PORT: "5432"
      POSTGRES_SEEDS: postgres
      POSTGRES_USER: stepmeter
      POSTGRES_PWD: *postgres-password
      BIND_ON_IP: 0.0.0.0
      DYNAMIC_CONFIG_FILE_PATH: /etc/temporal/config/dynamicconfig/stepmeter.yaml
      TEMPORAL_VERSION_CHECK_DISABLED: "true"
    ports: ["127.0.0.1:${TEMPORAL_PORT:-7233}:7233"]
    volumes: ["./docker/temporal/dynamic-config.yaml:/etc/temporal/config/dynamicconfig/stepmeter.yaml:ro"]
    depends_on:
      temporal-schema: { condition: service_completed_successfully }
    healthcheck:
      # The image has no Temporal client; temporal-namespace waits for real answers.
      test: [CMD, nc, -z, 127.0.0.1, "7233"]
      interval: 5s
      timeout: 5s
      retries: 24

  temporal-namespace:
    <<: *temporal-tools
    command: [/setup/create-namespace.sh]
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      TEMPORAL_NAMESPACE: default
    depends_on:
      temporal: { condition: service_healthy }

  temporal-ui:
    image: temporalio/ui:2.54.1
    restart: unless-stopped
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      TEMPORAL_DISABLE_NEWS_FETCH: "true"
    ports: ["127.0.0.1:${TEMPORAL_UI_PORT:-8233}:8080"]
    depends_on:
      temporal: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/healthz"]
      interval: 10s
      timeout: 5s
      retries: 12

  migrate:
    <<: *stepmeter
    command: [migrate]
    depends_on:
      postgres: { condition: service_healthy }

  worker:
    <<: [*stepmeter, *serving]
    command: [worker]
    healthcheck:
      test: [CMD, stepmeter, doctor, --only, worker]
      interval: 30s
      timeout: 20s
      start_period: 1m

  web:
    <<: [*stepmeter, *serving]
    command: [serve, --host, 0.0.0.0, --port, "8000"]
    ports: ["127.0.0.1:${WEB_PORT:-8000}:8000"]
    healthcheck:
      # Readiness, because Compose only reports health. Give /healthz to anything that restarts on failure.
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz', timeout=8)"]
      interval: 10s
      timeout: 10s
      start_period: 30s

volumes:
  postgres:
