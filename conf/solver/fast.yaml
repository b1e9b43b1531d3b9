name: fast
spm_steps: 80
p2d_tolerance_v: 1.0e-3  # for the error estimate of one step
chain_tolerance_v: 5.0e-4  # the same in chained steps, and in the SPMe
ida_fallback: true  # give IDA the draws that the kernel cannot finish
