"""What sources and sinks share about the outside world: MQTT connections and payloads, and serial frames."""
