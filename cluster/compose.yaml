# MLflow and PostgreSQL for a driver on this host. Both are published on loopback only.
#   POSTGRES_PASSWORD=... docker compose -f cluster/compose.yaml up -d
services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: accum
      POSTGRES_DB: optuna
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    configs:
      - {source: databases, target: /docker-entrypoint-initdb.d/databases.sql}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, accum, -d, mlflow]
      interval: 5s
    restart: unless-stopped
  mlflow:
    build: {context: .., dockerfile: cluster/Dockerfile}
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --backend-store-uri=postgresql+psycopg://accum@postgres/mlflow
      - --artifacts-destination=/work/artifacts
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["artifacts:/work"]
    depends_on:
      postgres: {condition: service_healthy}
    restart: unless-stopped
configs:
  # Optuna and MLflow each need a database of their own: both keep a table `alembic_version`.
  databases:
    content: CREATE DATABASE mlflow;
volumes:
  postgres:
  artifacts:
