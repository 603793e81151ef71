import os

K = dict(kv.split("=") for kv in os.environ.get("KNOBS", "").split(",") if kv)
K = {k: float(v) for k, v in K.items()}
X = K.get
