# Part of coordinate.pyx: Newton steps on the nonzeros, which neither correlation nor units slow down.
# The penalty's slope and curvature come from differences of its prox, so any kernel will do.

from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpotrs


cdef double newton_time(Sweeper s) noexcept nogil:
    """About how many nanoseconds a step would take."""
    cdef Py_ssize_t i
    cdef double k = 0
    for i in range(s.size):
        k += s.x[i] != 0
    if not 0 < k <= LARGEST_NEWTON:
        return INFINITY
    cdef double entry = 2.0 if s.model.gram else 2 + 0.5 * s.column_time() / s.width
    return k * (100 + k * (entry + k / 60) + (0 if s.separable else s.largest * (5 + s.largest / 10.0)))


cdef Py_ssize_t linearize(Sweeper s, Py_ssize_t first, Py_ssize_t n, double curvature, Py_ssize_t* entries,
                          double* forces, double* bends) noexcept nogil:
    """Of the n entries of x from first on, list those that can move, with minus the objective's gradient and
    the penalty's Hessian. Returns their number.
    """
    cdef const double* x = s.x + first
    cdef const double* weights = s.weights_from(first)
    cdef double* slope = s.scratch
    cdef double* point = slope + s.largest
    cdef double* landed = point + s.largest
    cdef double* nudged = landed + s.largest
    cdef double size = sqrt(dot(x, x, n)), value = s.lam * s.kernel.value(x, weights, n, s.work)
    cdef double force, nudge, step = size * size / value if 0 < value < INFINITY else 1 / curvature
    cdef Py_ssize_t i, j, count = 0, _
    cdef int order, info
    # With a short step, each pass brings the slope four digits nearer to a subgradient at x.
    memset(slope, 0, n * sizeof(double))
    for _ in range(3):
        for i in range(n):
            point[i] = x[i] + 1e-4 * step * slope[i]
        s.kernel.prox(point, weights, landed, n, 1e-4 * step * s.lam, s.work)
        for i in range(n):
            slope[i] = (point[i] - landed[i]) / (1e-4 * step)
    for i in range(n):
        point[i] = x[i] + step * slope[i]
    s.kernel.prox(point, weights, landed, n, step * s.lam, s.work)
    for i in range(n):
        if x[i] == 0:
            continue
        j = first + i
        force = -slope[i] - s.model.product(j // s.width, s.state + (j % s.width) * s.model.length)
        nudge = copysign(1e-7 * size, force)
        point[i] += nudge
        s.kernel.prox(point, weights, nudged, n, step * s.lam, s.work)
        point[i] = x[i] + step * slope[i]
        if (nudged[i] - landed[i]) / nudge > 1e-3:
            for j in range(n):
                bends[count * n + j] = (nudged[j] - landed[j]) / nudge
            entries[count], forces[count] = first + i, force
            count += 1
    for i in range(count):
        for j in range(count):
            bends[i * count + j] = bends[i * n + entries[j] - first]
    # The Jacobian of the prox is the inverse of I + step * Hessian.
    if count == 1:
        bends[0] = 1.0 if bends[0] > 1 - 1e-7 else 1 / bends[0]
    elif count:
        order = count
        dpotrf("U", &order, bends, &order, &info)
        if info:
            return 0
        dpotri("U", &order, bends, &order, &info)
    for i in range(count):
        bends[i * count + i] -= 1 - (3e-7 if count > 1 else 0.0)
        for j in range(i + 1):
            bends[i * count + j] /= step
    return count


cdef bint newton_direction(Sweeper s, double* direction, Py_ssize_t most, double* work) noexcept nogil:
    """For at most ``most`` nonzeros. False if there is no direction."""
    cdef Py_ssize_t d = s.width
    cdef Py_ssize_t* entries = <Py_ssize_t*> work
    cdef Py_ssize_t* rows = entries + most
    cdef Py_ssize_t* ends = rows + most
    cdef double* forces = work + 3 * most
    cdef double* hessian = forces + most
    cdef double* bends = hessian + most * most
    cdef double* block = bends
    cdef double ridge = 1e-13
    cdef Py_ssize_t b, first, n, count, i, j, k = 0, parts = 0
    cdef int order, info = 1, one = 1
    for b in range(s.n_blocks):
        first, n = s.starts[b] * d, 1 if s.separable else (s.starts[b + 1] - s.starts[b]) * d
        while first < s.starts[b + 1] * d:
            if not is_zero(s.x + first, n):
                count = linearize(s, first, n, s.curvature[b], entries + k, forces + k, block)
                block, k = block + count * count, k + count
                ends[parts] = k
                parts += 1
            first += n
    for i in range(k):
        rows[i] = entries[i] // d
    order = k
    # On dependent columns the step runs far along the null direction, until an entry reaches zero.
    while k and info and ridge < 1e-4:
        s.model.submatrix(rows, k, hessian)
        for i in range(k if d > 1 else 0):
            for j in range(i):
                hessian[i * k + j] *= entries[i] % d == entries[j] % d
        block, first = bends, 0
        for b in range(parts):
            count = ends[b] - first
            for i in range(count):
                for j in range(i + 1):
                    hessian[(first + i) * k + first + j] += block[i * count + j]
            block, first = block + count * count, ends[b]
        for i in range(k):
            hessian[i * k + i] = hessian[i * k + i] * (1 + ridge) or 1.0
        dpotrf("U", &order, hessian, &order, &info)
        ridge *= 1e4
    if info:
        return False
    dpotrs("U", &order, &one, hessian, &order, forces, &order, &info)
    memset(direction, 0, s.size * sizeof(double))
    for i in range(k):
        direction[entries[i]] = forces[i]
    return True


cdef double set_leap(Sweeper s, const double* direction, double length) noexcept nogil:
    """Leap this far, but stop each entry or group that would pass zero. Returns where the first does."""
    cdef Py_ssize_t b, i, n, first
    cdef double square, toward, limit = INFINITY
    cdef bint stops
    for b in range(s.size if s.separable else s.n_blocks):
        first = b if s.separable else s.starts[b] * s.width
        n, square, toward = 1 if s.separable else s.starts[b + 1] * s.width - first, 0.0, 0.0
        for i in range(first, first + n):
            square += s.x[i] * s.x[i]
            toward -= s.x[i] * direction[i]
        stops = toward > 0 and square / toward <= length and (s.weights == NULL or s.weights[first] != 0)
        if stops:
            limit = min(limit, square / toward)
        for i in range(first, first + n):
            s.leap[i] = -s.x[i] if stops else length * direction[i]
    return limit


cdef int newton(Sweeper s) except -1 nogil:
    """Take a step, and more while a zero cuts them short. Returns whether any lowered the objective."""
    cdef Py_ssize_t i, turn, most = 0, unit = 1 if s.separable else s.largest
    cdef double length, limit
    for i in range(s.size):
        most += s.x[i] != 0
    cdef double* direction = <double*> s.newton_memory.reserve(
        (s.size + most * (4 + most + unit)) * sizeof(double))
    for turn in range(EXCHANGES):
        if not newton_direction(s, direction, most, direction + s.size):
            return turn > 0
        length, limit = 1.0, set_leap(s, direction, 1.0)
        while not s.try_own_leap():
            length = limit if length == 1 and limit < 1 else 0.25 * length
            if length < 1e-3 * min(limit, 1.0) or not length > 0:
                return turn > 0
            set_leap(s, direction, length)
        if length != limit:
            break
    return True
