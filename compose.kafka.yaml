# A Kafka broker and two members:  docker compose -f compose.kafka.yaml up --build
#
# This file has not been run under Docker.
#
# On the host, the clients' address is kafka://127.0.0.1:29092/plant. One broker without TLS is
# only for a trial: it is the single point of failure that Kafka is meant to remove.
services:
  kafka:
    image: apache/kafka:3.9.0
    ports:
      - 127.0.0.1:29092:29092
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:9092,CONTROLLER://:9093,HOST://:29092
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,HOST://127.0.0.1:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,HOST:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - log:/var/lib/kafka/data
    restart: unless-stopped

  member:
    build: .
    # The metrics listen on the containers' own network, which is why --insecure will do.
    command: [run, /etc/poletrack/kafka.toml, --insecure]
    deploy:
      replicas: 2
    depends_on: [kafka]
    volumes:
      - ./configs/kafka.toml:/etc/poletrack/kafka.toml:ro
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 30s

volumes:
  log:
