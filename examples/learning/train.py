"""Trains a placement policy with MaskablePPO, and writes it as a policy file. It needs `pip install sb3-contrib`."""

import argparse
import time
from pathlib import Path

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from trials.learning import FIRST_DRAWN_SEED, export_policy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("site", nargs="?", default=Path(__file__).with_name("site.toml"))
parser.add_argument("--out", default="learned.py")
parser.add_argument("--steps", type=int, default=5120)
parser.add_argument("--minutes", type=float, default=14, help="it stops then, whatever the steps")
parser.add_argument("--seed", type=int, default=FIRST_DRAWN_SEED)
args = parser.parse_args()

torch.set_num_threads(1)
options = {"site": args.site, "seconds": 200, "worst_ms": 200, "shaping_s": 60}
envs = make_vec_env("trials.learning:fogtrail/Placement-v0", 2, args.seed, env_kwargs=options)
model = MaskablePPO(
    "MlpPolicy",
    VecNormalize(envs, norm_obs=False, gamma=0.7),
    gamma=0.7,
    n_steps=128,
    batch_size=64,
    learning_rate=1e-3,
    seed=args.seed,
    verbose=1,
)
began = time.monotonic()
model.learn(args.steps, callback=lambda *_: time.monotonic() - began < 60 * args.minutes)
print(
    f"{model.num_timesteps} steps in {time.monotonic() - began:.0f} s, with {time.process_time():.0f} s of CPU"
)
print(export_policy(model, args.out))
