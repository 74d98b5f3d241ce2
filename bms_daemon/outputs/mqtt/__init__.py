"""MQTT, with discovery for Home Assistant. It only publishes."""
