# Random use of a diagnosed cell type: stages, holds, rests, pulses and drive cycles.
# Each range is [low, high]. Left at null, it reaches a little beyond the type's own life.
name: any
c_rate: null
temperature_k: null
voltage_v: null
