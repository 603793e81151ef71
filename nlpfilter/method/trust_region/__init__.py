"""Trust-region steps on the barrier problem, after Byrd, Hribar and Nocedal (1999)."""
