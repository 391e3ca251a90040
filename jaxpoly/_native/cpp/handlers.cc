// The kernel's entry points for `jax.ffi`. They check every operand's type and shape.

#include <algorithm>
#include <initializer_list>
#include <string>
#include <string_view>

#include "job.h"
#include "schedule.h"
#include "xla.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxpoly {
namespace {

// Hands out a call's operands in order, and remembers whether all were as expected.
class Operands {
 public:
  explicit Operands(ffi::RemainingArgs operands) : operands_(operands) {}

  template <typename T>
  const T* Next(std::initializer_list<int64_t> shape) {
    constexpr auto type = std::is_integral_v<T> ? ffi::U32 : sizeof(T) == 8 ? ffi::F64 : ffi::F32;
    const auto buffer = operands_.get<ffi::AnyBuffer>(next_++);
    valid_ = valid_ && buffer.has_value() && buffer->element_type() == type &&
             buffer->element_count() > 0 &&
             std::equal(shape.begin(), shape.end(), buffer->dimensions().begin(),
                        buffer->dimensions().end());
    return valid_ ? buffer->typed_data<T>() : nullptr;
  }

  int64_t NextLength(size_t axis = 0) const {
    const auto buffer = operands_.get<ffi::AnyBuffer>(next_);
    return buffer.has_value() && buffer->dimensions().size() > axis ? buffer->dimensions()[axis]
                                                                    : 0;
  }

  void Expect(bool holds) { valid_ = valid_ && holds; }

  bool AllValid() const { return valid_ && next_ == operands_.size(); }

 private:
  ffi::RemainingArgs operands_;
  size_t next_ = 0;
  bool valid_ = true;
};

template <typename Real>
Tables<Real> NextTables(Operands& operands, int64_t variables) {
  Tables<Real> tables;
  tables.which = operands.Next<Real>({variables});
  tables.pool = operands.NextLength();
  tables.pieces = operands.Next<Real>({tables.pool, kColumns});
  tables.count = operands.NextLength();
  tables.guide = operands.Next<Real>({tables.count, kGuideCells});
  tables.span = operands.Next<Real>({tables.count, 2});
  tables.depth = operands.Next<Real>({tables.count});
  for (const Real** field :
       {&tables.switches, &tables.anchor, &tables.scale, &tables.support, &tables.lattice}) {
    *field = operands.Next<Real>({tables.count, 2});
  }
  return tables;
}

ffi::Future Refusal(const std::string& reason) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(ffi::Error::InvalidArgument("jaxpoly's kernel " + reason));
  return future;
}

template <typename Real>
bool IsTriangular(const Real* factor, int64_t d) {
  for (int64_t v = 0; v < d; ++v) {
    if (std::any_of(factor + v * d + v + 1, factor + (v + 1) * d, [](Real x) { return x != 0; })) {
      return false;
    }
  }
  return true;
}

template <typename Real>
Mixing<Real> NextMixing(Operands& operands, int64_t variables, bool has_own) {
  Mixing<Real> mixing = {};
  mixing.shared = has_own ? operands.NextLength(1) : variables;
  mixing.weights = operands.Next<Real>({variables, mixing.shared});
  if (has_own) mixing.own = operands.Next<Real>({variables});
  mixing.triangular = mixing.weights && !has_own && IsTriangular(mixing.weights, variables);
  return mixing;
}

// The arguments of `fill` in `library.py` that are not arrays.
struct Options {
  std::string_view source;
  int64_t strata, mixing;  // the second counts arrays
  bool student, lookup, by_rows;
};

Design NextDesign(Operands& operands, const Options& options) {
  Design design = {};
  design.key = operands.Next<uint32_t>({2});
  if (const uint32_t* words = operands.Next<uint32_t>({2})) {
    design.first_row = uint64_t{words[0]} << 32 | words[1];
  }
  if (options.source == "sobol") {
    design.digits = operands.NextLength(0);
    design.sobol_variables = operands.NextLength(1);
    design.directions = operands.Next<uint32_t>({design.digits, design.sobol_variables});
    operands.Expect(design.digits <= 32);
  } else if (options.source == "lhs") {
    design.strata = options.strata;
    operands.Expect(design.strata > 0 && design.strata <= INT32_MAX);
  } else {
    design.antithetic = options.source == "antithetic";
    operands.Expect(design.antithetic || options.source == "random");
  }
  return design;
}

template <typename Real>
ffi::Future Start(ffi::ThreadPool pool, Operands operands, ffi::AnyBuffer output,
                  const Options& options) {
  Job<Real> job = {};
  job.output = output.typed_data<Real>();
  job.by_rows = options.by_rows;
  job.rows = output.dimensions()[job.by_rows ? 0 : 1];
  job.variables = output.dimensions()[job.by_rows ? 1 : 0];
  if (options.source == "scores") {
    operands.Expect(!options.mixing && !options.student);
    job.scores = operands.Next<Real>({job.variables, job.rows});
  } else {
    job.design = NextDesign(operands, options);
  }
  if (options.mixing) job.mixing = NextMixing<Real>(operands, job.variables, options.mixing > 1);
  if (options.student) {
    job.student.log_scale = NextTables<Real>(operands, 1);
    job.student.scores = operands.Next<Real>({kScoreOctaves << kScoreBits, kScoreTerms<Real>});
  }
  if (options.lookup) job.tables = NextTables<Real>(operands, job.variables);
  if (!operands.AllValid()) return Refusal("was given arrays of the wrong types or shapes.");
  return Schedule<Real>::Run(pool, job);
}

ffi::Future Handle(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                   ffi::Result<ffi::AnyBuffer> output, std::string_view source, int64_t strata,
                   int64_t mixing, bool student, bool lookup, bool by_rows) {
  const ffi::DataType type = output->element_type();
  if (output->dimensions().size() != 2 || output->element_count() == 0 ||
      (type != ffi::F32 && type != ffi::F64)) {
    return Refusal("fills only a matrix of floats that is not empty.");
  }
  const auto start = type == ffi::F64 ? Start<double> : Start<float>;
  return start(pool, Operands(operands), *output,
               {source, strata, mixing, student, lookup, by_rows});
}

// Raises an error with no call back into Python, which would keep the program out of JAX's cache.
// Each entry of `failed` is -1, or the number of a line of `messages`.
ffi::Error Require(ffi::Buffer<ffi::S32> failed, ffi::ResultBuffer<ffi::S32> ones,
                   std::string_view messages) {
  std::fill_n(ones->typed_data(), ones->element_count(), 1);
  const int32_t *begin = failed.typed_data(), *end = begin + failed.element_count();
  const int32_t* first = std::find_if(begin, end, [](int32_t line) { return line >= 0; });
  if (first == end) return ffi::Error::Success();
  for (int32_t line = 0; line < *first; ++line) messages.remove_prefix(messages.find('\n') + 1);
  return ffi::Error::InvalidArgument(std::string(messages.substr(0, messages.find('\n'))));
}

}  // namespace
}  // namespace jaxpoly

// Lets tests reach the code for CPUs without AVX2.
EXPORT void jaxpoly_baseline_only(bool on) { jaxpoly::baseline_only = on; }

EXPORT XLA_FFI_Error* jaxpoly_fill(XLA_FFI_CallFrame* frame);
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxpoly_fill, jaxpoly::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<std::string_view>("source")
                                  .Attr<int64_t>("strata")
                                  .Attr<int64_t>("mixing")
                                  .Attr<bool>("student")
                                  .Attr<bool>("lookup")
                                  .Attr<bool>("by_rows"));

EXPORT XLA_FFI_Error* jaxpoly_require(XLA_FFI_CallFrame* frame);
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxpoly_require, jaxpoly::Require,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Attr<std::string_view>("messages"));
