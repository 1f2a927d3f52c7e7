"""Planning reads, whose turn it is, and the health of devices. It knows nothing of MQTT."""
