function mpc = grid
% A made-up grid of 220, 110 and 20 kV, in MATPOWER's format. It comes with lavstream.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
   1  3   0   0  0   0  1  1.04  0  220  1  1.1  0.9;
   2  1  40  10  0   0  1  1     0  220  1  1.1  0.9;
   3  2   0   0  0   0  1  1.03  0  220  1  1.1  0.9;
   4  1  25   8  0   0  1  1     0  110  1  1.1  0.9;
   5  1  20   6  0   0  1  1     0  110  1  1.1  0.9;
   6  1  45  15  0  10  1  1     0  110  1  1.1  0.9;
   7  1  30  10  0   0  1  1     0  110  1  1.1  0.9;
   8  1  10   3  0   0  1  1     0  110  1  1.1  0.9;
   9  1  16   5  0   0  1  1     0   20  1  1.1  0.9;
];

mpc.bus_name = {
  'Northgate 220'; 'Millbrook 220'; 'Lakeside 220'; 'Millbrook 110'; 'Lakeside 110';
  'Old Town 110'; 'Harbour 110'; 'Orchard 110'; 'Orchard 20';
};

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
   1  120  0  150  -150  1.04  100  1  400  0;
   3   70  0   60   -60  1.03  100  1  120  0;
];

% from to r x b rateA rateB rateC ratio angle status
mpc.branch = [
   1  2  0.006  0.040  0.070  300  0  0  0      0  1;
   1  3  0.008  0.055  0.095  300  0  0  0      0  1;
   2  3  0.005  0.035  0.060  300  0  0  0      0  1;
   2  4  0.001  0.050  0      250  0  0  1      0  1;
   3  5  0.003  0.110  0      125  0  0  1      0  1;
   4  6  0.020  0.065  0.007   90  0  0  0      0  1;
   4  7  0.030  0.095  0.010   90  0  0  0      0  1;
   5  6  0.025  0.080  0.008   90  0  0  0      0  1;
   5  8  0.022  0.070  0.007   90  0  0  0      0  1;
   6  7  0.018  0.060  0.006   90  0  0  0      0  1;
   7  8  0.028  0.090  0.009   90  0  0  0      0  1;
   8  9  0.010  0.300  0       40  0  0  0.975  0  1;
];
