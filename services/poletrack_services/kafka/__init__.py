"""A member of a Kafka consumer group, which runs the whole analysis for its partitions.

What a partition publishes depends only on the settings and on the partition's records in the
samples topic. Even a time-out or an acknowledgement takes effect by being written to that topic.
Any member can therefore load the saved states, process the same records, and get the same results
with the same message numbers.
"""

from poletrack_services.kafka.member import run

__all__ = ["run"]
