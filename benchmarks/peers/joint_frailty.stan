// The model of plain_numpyro.py.
data {
  int N;
  int P;
  matrix[N, P] x;
  vector[N] exit;
  vector[N] died;
  vector[N] count;
  vector[N] sum_log_time;
}
transformed data {
  vector[N] log_exit = log(exit);
}
parameters {
  vector[P] beta;
  vector[P] alpha;
  vector[2] level;
  vector<lower=0>[2] shape;
  real<lower=0> theta;
  real gamma;
  vector<lower=0>[N] u;
}
model {
  vector[N] log_u = log(u);
  vector[N] recurrent = level[1] + x * beta + log_u;
  vector[N] terminal = level[2] + x * alpha + gamma * log_u;
  target += normal_lpdf(beta | 0, 5) + normal_lpdf(alpha | 0, 5) + normal_lpdf(level | 0, 5);
  target += lognormal_lpdf(shape | 0, 1) + gamma_lpdf(theta | 0.5, 0.125) + normal_lpdf(gamma | 0, 2);
  target += gamma_lpdf(u | 1 / theta, 1 / theta);
  target += dot_product(count, recurrent + log(shape[1])) + (shape[1] - 1) * sum(sum_log_time);
  target += dot_product(died, terminal + log(shape[2]) + (shape[2] - 1) * log_exit);
  target += -sum(exp(recurrent + shape[1] * log_exit) + exp(terminal + shape[2] * log_exit));
}
