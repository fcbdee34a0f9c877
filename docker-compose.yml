# One broker, one worker, a monitor, a simulated IEEE 14, Prometheus and Grafana.
# See docs/live/deployment.md.
name: lavstream

x-lavstream: &lavstream
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./pipeline/lavstream/demo/meters.csv:/data/meters.csv:ro

x-checked: &checked
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9092:9092
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # A client is told where to connect next, so containers and the host need a listener each.
      KAFKA_LISTENERS: CONTAINERS://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: 24
      # Kafka deletes only whole segments, and by default starts a new one once a week.
      KAFKA_LOG_ROLL_HOURS: 1
      # A topic that is created by being named would lack the settings that a worker gives it.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      <<: *checked
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]

  worker:
    <<: *lavstream
    command: run ieee14 /data/meters.csv --grid ieee14 --broker kafka:19092 --http 0.0.0.0:9480
    ports:
      - 127.0.0.1:9480:9480
    stop_grace_period: 60s
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9480/readyz")

  monitor:
    <<: *lavstream
    command: >-
      monitor ieee14 /data/meters.csv --grid ieee14 --broker kafka:19092 --http 0.0.0.0:9481
    ports:
      - 127.0.0.1:9481:9481
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9481/readyz")

  simulator:
    <<: *lavstream
    command: >-
      simulate ieee14 /data/meters.csv --grid ieee14 --broker kafka:19092
      --rate 5 --gross-share 0.005 --outage 2-4 --switch-every 150
    depends_on:
      worker: {condition: service_healthy}
    healthcheck:
      <<: *checked
      # It has no port of its own. It is well while its snapshots come out as estimates.
      test:
        - CMD
        - python
        - -c
        - |
          import re, sys, time, urllib.request
          page = urllib.request.urlopen("http://worker:9480/metrics").read().decode()
          last = re.search(r"^lavstream_last_estimate_timestamp_seconds\S* (\S+)", page, re.M)
          sys.exit(time.time() - float(last[1]) > 30)

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    ports:
      - 127.0.0.1:3000:3000
    environment:
      # Whoever reaches the port may look. There is no account, and so no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/lavstream.json
      # A control room has no internet.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/lavstream.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/lavstream.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/lavstream.json:ro
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]

volumes:
  kafka:
  prometheus:
