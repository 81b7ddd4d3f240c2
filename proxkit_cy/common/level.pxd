cdef extern from "level.h" nogil:
    double top_key "pk_top"(const double* x, Py_ssize_t n, int sign, double* sum)
    double find_level "pk_level"(const double* x, Py_ssize_t n, int sign, double top, double sum,
                                 double total, double slope, double* work)
    void excess "pk_excess"(const double* x, double* out, Py_ssize_t n, int sign, double top, double level)
    void clip "pk_clip"(const double* x, double* out, Py_ssize_t n, double origin, double shift, double low,
                        double high)
    double clipped_sum "pk_clipped_sum"(const double* x, Py_ssize_t n, double origin, double shift,
                                        double cap, Py_ssize_t* empty, Py_ssize_t* full)
