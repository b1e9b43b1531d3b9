# For real cells: the published sensor noise, and the smooth error of a model that is not the cell.
white_mv: 1.44
model_error:
  smooth_mv: [[1.0, 0.012], [4.0, 0.04], [6.0, 0.25]]  # [sd, length as a share of the curve]
  first_points_mv: 12.0
  warp: [[0.003, 0.05], [0.004, 0.15]]  # features come early or late: [sd, length], as shares
  end_time: 0.004
  amplitude: [0.3, 3.0]
sparse_step_mv: 40.0
sparse_step_share: 0.04
