name: fast
spm_steps: 80
p2d_tolerance_v: 1.0e-3  # for the error estimate of one step
ida_fallback: true  # give IDA the draws that the kernel cannot finish
