name: ida
ida_rtol: 1.0e-6
