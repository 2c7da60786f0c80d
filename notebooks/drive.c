/* Drive the car of car.py with its exported controller: cc drive.c tick.o -lm */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tick.h"

enum { TICKS = 200, STATES = TICK_IN1_SIZE };
static const double TICK = 0.1, WHEELBASE = 2.7, DRAG = 0.004;

/* `to` is `from`, moved on for `seconds` at the rates that hold in the state `at`. */
static void move(const double *from, const double *at, const double *control, double seconds,
                 double *to) {
  double bend = 0.05 * sin(at[0] / 15) + 0.02 * sin(at[0] / 6), speed = at[3];
  double progress = speed * cos(at[2]) / (1 - at[1] * bend);
  double rates[STATES] = {progress, speed * sin(at[2]),
                          speed * tan(control[1]) / WHEELBASE - bend * progress,
                          control[0] - DRAG * speed * speed};
  for (int i = 0; i < STATES; i++) to[i] = from[i] + seconds * rates[i];
}

int main(void) {
  void *work = aligned_alloc(64, TICK_WORK_BYTES);
  if (!work) return 1;
  double plan[TICK_IN0_SIZE], state[STATES], middle[STATES], control[TICK_OUT1_SIZE];
  memcpy(plan, tick_in0_example, sizeof plan);
  memcpy(state, tick_in1_example, sizeof state);
  for (int number = 0; number < TICKS; number++) {
    tick(work, plan, state, plan, control);
    printf("%g %.17g %.17g %.17g %.17g %.17g %.17g\n", plan[TICK_OUT0_STATUS], state[0], state[1],
           state[2], state[3], control[0], control[1]);
    move(state, state, control, TICK / 2, middle);
    move(state, middle, control, TICK, state);
    double gust = sin(0.37 * number) * sin(0.11 * number);
    state[1] += 0.02 * gust;
    state[2] += 0.002 * gust;
  }
  free(work);
  return 0;
}
