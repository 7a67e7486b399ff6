"""A member of a Kafka consumer group, which does all the work on the streams of its partitions.

What a partition publishes depends only on the settings and on the records in its topic of samples.
Even a time-out or an acknowledgement takes effect by being written there. So any member can load
the saved states, work through the same records, and get the same results with the same numbers.
"""

from poletrack_services.kafka.member import run

__all__ = ["run"]
