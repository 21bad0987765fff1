"""From the nodes' brokers into a trial's folder, and from there into InfluxDB."""
