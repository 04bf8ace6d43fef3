# ruff: noqa
import os
r0=.1; rej=0; minret=.1; grow=2; decay=.9; reg=1e-6; evl=.3; evt=.2; ev0=0.
mu0=0.; nr0=1.; harder=3.; nret=.25; good=.5; ease=.1; ngrow=4; recover=.25
ladder=(0.,1e-6,1e-3,.03,.3,3.); bladder=(0.,.02,1.); minblock=4
rounds0=16; rounds=120; nrounds=40; nrounds0=24; restart=6; ftol=1e-9; off=()
sweep0=64; sw0=3.; fpairs=16; nfree0=4; nfree=.5
rej=3; good=.25; stretch=2; recover=.5; short=.1; l0=.5; lmax0=32; rounds0=48; sweep0=48; bladder=(0.,1e-4,.02,1.)
frounds=24; ramp=24; fin0=0; owed=2.; swp=128
catch=30; bar=1.; bias=1.
rnov=.05; floor=.15; mem=.9
crowd=8; cgroup=6; cpat=3
pieces=1; memo=0; watch=1
switch=4
allow=12; lq0=.25; wide=2; rs0=1000; rs=2; bladder=(0.,.03,1.)
rs0=4; rs=3; reg=1e-4
brounds0=24; group=16; exa=1; lmin=2; lgrow=2
manners=[(2,2),(1,1),(8,1),(.4,1.5),(2,1)]; gent=4000; lq0=.1; rounds0=96; ladder=(0,1e-6,1e-3,.05,1.)
nr0=2.; group=64; gent=16000; nrounds0=40
sw0=6.;sweep0=64;unev=.15
globals().update(eval("dict(%s)"%os.environ.get("K","")))
