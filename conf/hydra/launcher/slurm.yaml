# One SLURM array task a job. Set the partition with hydra.launcher.partition=NAME.
defaults: [submitit_slurm, _self_]
cpus_per_task: 2
mem_gb: 4
timeout_min: 240
array_parallelism: 64
max_num_timeout: 20  # A job that meets the time limit is queued again this often, and resumes.
