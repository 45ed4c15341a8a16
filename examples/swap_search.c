/* A robustz program: find any matching, then swap one pair at a time for the best free one.
 *
 *   cc -O2 -o swap_search swap_search.c -lm
 *   robustz check-solver "cmd:./swap_search {instance} {n} {sense}"
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int treated, controls, pairs, n;
int *t, *c, *first; /* each pair's units, and each treated unit's first pair */
double *d;          /* each pair's difference, signed so that Z is to be maximised */
int *of_t, *of_c;   /* each unit's pair in the matching, or -1 */
int *seen;

void *array(int count, size_t size, int byte) { return memset(malloc(count * size), byte, count * size); }

int read_instance(FILE *file, double sign) {
    if (!file || fscanf(file, "%d %d %d", &treated, &controls, &pairs) != 3) return 0;
    double *y = array(treated + controls, sizeof *y, 0);
    for (int i = 0; i < treated + controls; i++)
        if (fscanf(file, "%lf", &y[i]) != 1) return 0;
    t = array(pairs, sizeof *t, 0), c = array(pairs, sizeof *c, 0), d = array(pairs, sizeof *d, 0);
    first = array(treated + 1, sizeof *first, 0);
    for (int k = 0; k < pairs; k++) { /* they are sorted by treated unit */
        if (fscanf(file, "%d %d", &t[k], &c[k]) != 2) return 0;
        d[k] = sign * (y[t[k]] - y[treated + c[k]]), first[t[k] + 1]++;
    }
    for (int i = 0; i < treated; i++) first[i + 1] += first[i];
    return 1;
}

/* Give unit i a control: a free one, or else one whose holder can move on. */
int augment(int i, int search) {
    seen[i] = search;
    for (int evict = 0; evict < 2; evict++)
        for (int k = first[i]; k < first[i + 1]; k++) {
            int held = of_c[c[k]];
            if (held < 0 || (evict && seen[t[held]] != search && augment(t[held], search))) {
                of_t[i] = of_c[c[k]] = k;
                return 1;
            }
        }
    return 0;
}

void report(const int *chosen) {
    for (int slot = 0; slot < n; slot++) printf("%d %d ", t[chosen[slot]], c[chosen[slot]]);
    printf("\n");
    fflush(stdout); /* or it would count only when the buffer is full */
}

int main(int count, char **words) {
    if (count != 4 || !read_instance(fopen(words[1], "r"), strcmp(words[3], "max") ? -1 : 1)) return 2;
    n = atoi(words[2]);
    of_t = array(treated, sizeof *of_t, -1), of_c = array(controls, sizeof *of_c, -1);
    seen = array(treated, sizeof *seen, -1);
    for (int i = 0, size = 0; size < n; i++) size += augment(i, i);

    int *chosen = array(n, sizeof *chosen, 0);
    double s = 0, q = 0;
    for (int i = 0, slot = 0; i < treated; i++)
        if (of_t[i] >= 0) chosen[slot++] = of_t[i], s += d[of_t[i]], q += d[of_t[i]] * d[of_t[i]];
    report(chosen);

    for (int slot = 0, idle = 0; idle < n; slot = (slot + 1) % n) {
        int old = chosen[slot], best = old;
        double most = s / sqrt(q + 1e-300) + 1e-9; /* Z rises with S / sqrt(Q) */
        of_t[t[old]] = of_c[c[old]] = -1, s -= d[old], q = fmax(q - d[old] * d[old], 0);
        for (int i = 0; i < treated; i++)
            for (int k = first[i]; of_t[i] < 0 && k < first[i + 1]; k++) {
                if (of_c[c[k]] >= 0) continue;
                double value = (s + d[k]) / sqrt(q + d[k] * d[k] + 1e-300);
                if (value > most) most = value, best = k;
            }
        chosen[slot] = of_t[t[best]] = of_c[c[best]] = best, s += d[best], q += d[best] * d[best];
        idle = best == old ? idle + 1 : 0;
        if (!idle) report(chosen);
    }
    return 0;
}
