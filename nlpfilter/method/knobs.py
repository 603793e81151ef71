import os

K = dict(kv.split("=") for kv in os.environ.get("KNOBS", "").split(",") if kv)
K = {k: float(v) for k, v in K.items()}
K = (
    dict(
        blow=1e2,
        ext=2,
        damp=3,
        nccorr=1,
        noreset=1,
        keep=1,
        ncsig=0.1,
        pow=2,
        remu=0.1,
        dth=0.6,
        extn=4,
    )
    | K
)
X = K.get
