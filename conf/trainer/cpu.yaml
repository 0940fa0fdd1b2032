# Arguments of Lightning's Trainer. Add any other as +trainer.NAME=VALUE.
accelerator: cpu
strategy: auto
devices: 1
num_nodes: 1
precision: 32-true # bf16-mixed and 16-mixed touch the encoder only
max_steps: 500

# With several ranks
timeout: 30min # how long one waits for the others
process_group_backend: null # gloo or nccl; null is nccl for GPUs where torch has it, and else gloo
