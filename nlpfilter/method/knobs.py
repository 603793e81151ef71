import os

K = dict(kv.split("=") for kv in os.environ.get("KNOBS", "").split(",") if kv)
K = {k: float(v) for k, v in K.items()}
K = dict(blow=1e2, ext=2, damp=3, nccorr=1, noreset=1, keep=1, ncsig=.1, pow=2, remu=.1, dth=.6, extn=4) | K
X = K.get
