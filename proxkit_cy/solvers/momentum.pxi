# Part of coordinate.pyx: FISTA on a working set, for a penalty that is no sum over small blocks.


@cython.internal
@cython.final
cdef class Momentum:
    """Works on a sweeper's model and x. The prox is a kernel's, or else a Python function's."""

    cdef Kernel kernel
    cdef object function
    cdef const double[::1] weights
    cdef Scratch memory
    cdef double step  # kept from run to run

    cdef int prox(self, const double* v, double* out, Py_ssize_t size, double step,
                  double* work) except -1 nogil:
        if self.kernel is not None:
            self.kernel.prox(v, &self.weights[0] if self.weights is not None else NULL, out, size, step, work)
            return 0
        with gil:
            return self.call(v, out, size, step)

    cdef int call(self, const double* v, double* out, Py_ssize_t size, double step) except -1:
        point = np.empty(size)
        cdef double[::1] view = point
        memcpy(&view[0], v, size * sizeof(double))
        cdef const double[::1] landed = np.ascontiguousarray(self.function(point, step), np.float64).ravel()
        if landed.shape[0] != size:
            raise ValueError(f"the prox returned {landed.shape[0]} entries for {size}")
        memcpy(out, &landed[0], size * sizeof(double))
        return 0

    cdef Py_ssize_t run(self, Sweeper s, double goal, double reduction, Py_ssize_t most) except -1 nogil:
        """Starts from x plus the sweeper's leap."""
        cdef Py_ssize_t size = s.size, states = s.state_size, count = 0, i, t
        cdef Py_ssize_t work = self.kernel.work_size(size) if self.kernel is not None else 0
        cdef double* point = <double*> self.memory.reserve((3 * size + states + work) * sizeof(double))
        cdef double* gradient = point + size
        cdef double* new = gradient + size
        cdef double* ahead = new + size  # the state at the point
        cdef double step = self.step or 1 / s.steepest, momentum = 1, previous, weight, room, bend, estimate
        s.push_leap()
        axpy(1.0, s.leap, s.x, size)
        axpy(1.0, s.state_leap, s.state, states)
        memcpy(point, s.x, size * sizeof(double))
        memcpy(ahead, s.state, states * sizeof(double))
        while True:
            for t in range(s.width):
                for i in range(s.model.count):
                    gradient[i * s.width + t] = s.model.product(i, ahead + t * s.model.length)
            while True:
                for i in range(size):
                    s.leap[i] = point[i] - step * gradient[i]
                self.prox(s.leap, new, size, step * s.lam, ahead + states)
                for i in range(size):
                    s.leap[i] = new[i] - point[i]
                s.push_leap()
                room, bend = dot(s.leap, s.leap, size), s.rise(NULL)
                if not 2 * step * bend > 1.25 * room:
                    break
                step *= 0.6
            count += 1
            estimate = sqrt(room * dot(new, new, size)) / step
            if dot(s.leap, new, size) < dot(s.leap, s.x, size):
                momentum = 1.0
            previous, momentum = momentum, 0.5 + sqrt(0.25 + momentum * momentum)
            weight = (previous - 1) / momentum
            for i in range(size):
                point[i], s.x[i] = new[i] + weight * (new[i] - s.x[i]), new[i]
            for i in range(states):
                previous, s.state[i] = s.state[i], ahead[i] + s.state_leap[i]
                ahead[i] = s.state[i] + weight * (s.state[i] - previous)
            if count == 1:
                goal = max(goal, reduction * estimate)
            if not estimate > goal or count >= most:
                self.step = step
                return count
            if 0 < 2.2 * step * bend < room:
                step *= 1.1
