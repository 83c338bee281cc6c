"""Live incidents: alarms joined into events, and those delivered to whoever is on call."""
