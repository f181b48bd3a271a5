defaults:
  - algorithm: adaptive
  - problem: routing
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

N: null
T: 10000
Q: 1
seed: 0
runs: 1
compile: false
hindsight: true
resume: null
checkpoint_seconds: 60
peer_timeout: 60

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}_${run_name:${hydra.overrides.task}}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${run_name:${hydra.overrides.task}}
  help:
    app_name: dopd
    template: |
      Run distributed online primal-dual optimisation, and log its regret for TensorBoard.

      Examples
        dopd +N=20                                    the paper's routing experiment
        dopd algorithm=adaptive problem.links=trace.k7.gz 'problem.sinks=[0]'
        dopd problem=mesh problem.links=meshviewer.json
        dopd problem=dispatch problem.case=case118.m
        dopd problem=grid problem.case=case118.m problem.load=load.csv problem.days=3
        dopd problem=charging N=1000 T=2000 runs=8
        dopd problem=site problem.sessions=log.csv problem.limit_kw=20
        dopd -m +N=10,15,20 Q=1,5                     a sweep, one run for each combination
        dopd resume=runs/FOLDER T=20000

      Options
        N=20                  agents, where the problem is generated
        T=10000               rounds
        Q=1                   the network is connected over any Q rounds
        seed=0                seed of the layout and of all draws
        runs=1                seeds to run as one batch, from `seed` up
        algorithm=NAME        tracking, adaptive, local, dopd, dopp, dust; each problem has a default
        problem=NAME          routing (default), dispatch, charging, mesh, grid, site
        compile=false         use torch.compile; pays off in long runs
        hindsight=true        false skips the solves that regret needs
        resume=FOLDER         go on from a run folder's checkpoint
        checkpoint_seconds=60 time between checkpoints
        peer_timeout=60       under torchrun, seconds to wait for a silent rank
        hydra.run.dir=FOLDER  the run folder; by default a new one under runs/

      Options of the problems
        problem.links=FILE    routing: a K7 trace, or a table of src,dst,pdr
        problem.sinks=[0]     routing: the access points' ids in that file
        problem.r_min=0.001   routing: the rate that each source needs
        problem.replay=false  routing: play the file's rows in time order
        problem.backfill=false  routing: know a link before its first row, as older replays did
        problem=mesh          takes those five, and JSON files; sinks default to the gateways
        problem.window=ROUNDS mesh: how far back a replay averages each link
        problem.foresight=false  mesh: set a replay up from its whole trace, as older runs were
        problem.form=NAME     routing: paper, or direct (default for adaptive and tracking)
        problem.case=FILE     dispatch, grid: a MATPOWER case
        problem.shunts=true   dispatch: count Gs as demand, as MATPOWER does
        problem.load=FILE     grid: a series of load in MW, in all or by area number
        problem.load_column=NAME  grid: its column, or a list of columns to sum
        problem.available=[FILE]  grid: series of the most that units give, named as in gen_name
        problem.start=DATE    grid: the first step, such as 2020-07-13; by default the file's first
        problem.days=3        grid: how long to play; by default to the file's end
        problem.zone=NAME     grid: the series' clock, such as Europe/Paris
        problem.rounds_per_step=300  grid: rounds that the agents get before they act
        problem.all_lines=false  grid: also carry the line limits that seem out of reach
        problem.angle_limits=true  grid: keep the branches' ANGMIN and ANGMAX
        problem.trim_limits=true  dispatch, grid: start near the demand where a limit is huge
        problem.vehicles=FILE charging: a table of energy,power,first,last
        problem.feeder_kw=0.8 charging: the feeder's limit for each vehicle
        problem.sessions=FILE site: a log of charging sessions; without it, a workplace's week
        problem.limit_kw=20   site: the most that all chargers may ever draw together
        problem.site=NAME     site: which one, if the log holds several
        problem.start=DATE    site: the first day to play, such as 2024-03-14
        problem.days=7        site: how many days' arrivals to play
        problem.charger_kw=6.6  site: a charger's power, where the log gives none
        problem.min_kw=0      site: a charger draws nothing or at least this, such as 1.4 for 6 A
        problem.slot_minutes=15 site: the time between decisions
        problem.rounds_per_slot=128  site: rounds of messages before each decision
        problem.energy=delivered  site: or requested, where the log has both
        problem.prices=FILE   site: a series of prices or carbon intensity, known a day ahead
        problem.price_column=NAME  site: its column, if it has several
        problem.zone=NAME     site: the clock of times that name none, such as Europe/Paris
        problem.legacy=false  site: the model of an earlier release, for its run folders
        problem.crashes=[[ID,FROM,UNTIL]]  dispatch, grid, site: when agents are down, in rounds
                              for dispatch and else in hours; needs algorithm=tracking
        problem.directed=false  links work one way; needs algorithm=tracking, dopp or dust
        problem.loss=0        the share of messages that are lost; needs algorithm=tracking, or mesh
        problem.delay=0       the most rounds that a message is late; likewise

      Add --cfg job to any command to print its whole config without running it.
