// The graph and its incremental solution (after Kaess et al., iSAM2, 2012). Edits dissolve the
// fronts that they touch; `refresh` factors those again; back-substitution happens on demand.
#pragma once
#include <stdexcept>
#include <string>

#include "batch.hpp"
#include "edges.hpp"
#include "lookahead.hpp"
#include "marginals.hpp"
#include "steps.hpp"

namespace se3m {

// The solver for one group. solver.pyi documents its methods.
template <class Pose>
class Solver final : public AnySolver {
  static constexpr int D = Pose::kDof;

 public:
  // With `anchor`, the first variable of each component that floats is held.
  Solver(int width, bool anchor, bool shallow) : width_(width), anchor_(anchor), shallow_(shallow) { components_.grow(1); }

  int variable_slots() const override { return int(variables_.size()); }
  int factor_slots() const override { return int(factors_.size()); }

  void add_variables(int n, const double* poses, bool fixed, int kind, int live_axes, int* ids) override {
    check_range(kind, 0, kVariableKinds - 1, "kind of variable"), check_range(live_axes, 1, D, "number of live axes");
    for (int i = 0; i < n; ++i) ids[i] = take_slot(variables_, spare_variables_, n - i);
    tree_.reserve_variables(variables_.size());
    steps_.resize(variables_.size());
    components_.grow(variables_.size() + 1);
    for (int i = 0; i < n; ++i) {
      Variable<Pose>& variable = variables_[ids[i]];
      variable.alive = true, variable.fixed = fixed, variable.anchor = false;
      variable.kind = VariableKind(kind), variable.live_axes = live_axes;
      move_origin(ids[i], variable.load(poses + size_t(i) * width_, width_));
      queue_variable(ids[i]);
      if (kind == kPose) lookahead_.add_pose(ids[i]);
      if (anchor_ && fixed) components_.join(0, ids[i] + 1);
      if (anchor_ && kind == kPose) maybe_anchors_.push_back(ids[i]);
    }
  }

  void remove_variable(int id) override {
    if (variable(id).first_use >= 0 || variable(id).term_uses)
      throw std::invalid_argument("variable " + std::to_string(id) + " is still in use");
    touch_variable(id);
    variables_[id].alive = false;
    removed_variables_.push_back(id), lookahead_.remove(id);
    components_stale_ = true;
  }

  void set_fixed(int id, bool fixed) override {
    if (variable(id).fixed == fixed) return;
    rebase(id);
    variables_[id].fixed = fixed, variables_[id].anchor = false;
    components_stale_ = true;
  }

  void set_poses(int n, const int* ids, const double* poses) override {
    for (int i = 0; i < n; ++i) variable(ids[i]);
    for (int i = 0; i < n; ++i)
      touch_variable(ids[i]), move_origin(ids[i], variables_[ids[i]].load(poses + size_t(i) * width_, width_));
  }

  void add_factors(int n, const int* slots, const double* measured, const double* information, double weight, int kind,
                   int* ids) override {
    check_range(kind, 0, kFactorKinds - 1, "kind of factor");
    for (size_t i = 0; i < size_t(n) * kSlots; ++i) {
      if (slots[i] == kNoVariable && (kind == kLinear || i % kSlots != 1)) continue;  // A pose's second slot is never empty.
      if (variable(slots[i]).kind != kPose || kind == kLinear) throw std::invalid_argument("a slot holds a variable of the wrong kind");
    }
    for (int i = 0; i < n; ++i) {
      const int id = ids[i] = take_slot(factors_, spare_factors_, n - i);
      Factor<Pose>& factor = factors_[id];
      factor.alive = true, factor.kind = FactorKind(kind), factor.weight = weight;
      factor.load_measured(measured + size_t(i) * width_, width_);
      factor.information = Mat<D>::load(information + size_t(i) * D * D);
      for (int s = 0; s < kSlots; ++s) {
        const int v = factor.slots[s] = slots[size_t(i) * kSlots + s];
        if (v < 0) continue;
        const int next = factor.next_use[s] = variables_[v].first_use;
        factor.previous_use[s] = -1, variables_[v].first_use = kSlots * id + s;
        if (next >= 0) factors_[next / kSlots].previous_use[next % kSlots] = kSlots * id + s;
      }
      if (factor.active()) activate(id);
    }
  }

  bool add_edges(int n, const int* slots, const double* measured, const double* matrices, Noise noise, int* ids,
                 EdgeScales& scales) override {
    std::vector<Mat<D>> inverses(noise == kCovariance ? n : 0);
    for (size_t i = 0; i < size_t(n) && noise != kCheckedInformation; ++i) {
      const double* matrix = matrices + i * D * D;
      if (!is_symmetric_and_definite<D>(matrix) && !rows::is_semidefinite(matrix, D)) return false;
      if (noise == kCovariance && !invert_covariance(Mat<D>::load(matrix), inverses[i])) return false;
    }
    add_factors(n, slots, measured, inverses.empty() ? matrices : inverses[0][0], 1, kRelativePose, ids);
    for (int i = 0; i < n; ++i) {
      const Factor<Pose>& edge = factors_[ids[i]];
      if (edge.slots[0] == kNoVariable) continue;
      for (double along : edge.measured.t) scales.total_length += std::fabs(along);
      scales.tightest = std::max({scales.tightest, edge.information[0][0], edge.information[1][1]});
    }
    return true;
  }

  void set_factors(int n, const int* ids, const double* measured, const double* information, const double* weights) override {
    for (int i = 0; i < n; ++i) factor(ids[i]);
    for (int i = 0; i < n; ++i) {
      Factor<Pose>& factor = factors_[ids[i]];
      if (!measured && !information && weights && factor.weight == weights[i]) continue;
      const bool was_active = factor.active();
      if (measured) factor.load_measured(measured + size_t(i) * width_, width_);
      if (information) factor.information = Mat<D>::load(information + size_t(i) * D * D);
      if (weights) factor.weight = weights[i];
      if (was_active) touch_factor(ids[i]), components_stale_ |= !factor.active();
      else if (factor.active()) activate(ids[i]);
    }
  }

  void set_terms(int n, const int* ids, const int* vectors, const double* slopes) override {
    for (int i = 0; i < n; ++i) factor(ids[i]);
    for (size_t at = 0; at < size_t(n) * kTerms; ++at)
      if (vectors[at] != kNoVariable && variable(vectors[at]).kind != kVector) throw std::invalid_argument("a term names a pose");
    for (size_t i = 0; i < size_t(n); ++i) {
      Factor<Pose>& one = factors_[ids[i]];
      const bool is_first = one.terms.empty();
      if (one.active()) touch_factor(ids[i]);
      clear_terms(one);
      for (size_t at = i * kTerms; at < (i + 1) * kTerms; ++at) {
        if (vectors[at] == kNoVariable) continue;
        one.terms.push_back({vectors[at], Mat<D>::load(slopes + at * D * D)});
        ++variables_[vectors[at]].term_uses;
      }
      if (one.active()) touch_factor(ids[i]);
      if (one.active() && is_first) note_recent_terms(one);
    }
  }

  void get_factors(int n, const int* ids, int* slots, double* measured, double* information, double* weights) override {
    for (size_t i = 0; i < size_t(n); ++i) {
      const Factor<Pose>& one = factor(ids[i]);
      std::copy_n(one.slots, kSlots, slots + kSlots * i);
      one.store_measured(measured + i * width_, width_), one.information.store(information + i * D * D);
      weights[i] = one.weight;
    }
  }

  void remove_factor(int id) override {
    Factor<Pose>& gone = factor(id);
    if (gone.active()) touch_factor(id), components_stale_ = true;
    for (int s = 0; s < kSlots; ++s) {
      if (gone.slots[s] < 0) continue;
      const int next = gone.next_use[s], previous = gone.previous_use[s];
      (previous < 0 ? variables_[gone.slots[s]].first_use : factors_[previous / kSlots].next_use[previous % kSlots]) = next;
      if (next >= 0) factors_[next / kSlots].previous_use[next % kSlots] = previous;
    }
    clear_terms(gone);
    gone.alive = false;
    spare_factors_.push_back(id);
  }

  // One linear step, then up to `rounds` of relinearising what has moved further than the limits.
  // Without rounds no origin moves, so undoing an edit undoes its effect. True if nothing is left
  // beyond the limits. If not, the steps are kept only if they lowered the cost.
  bool update(int rounds, double max_shift, double max_turn) override {
    refresh();
    if (rounds > 0 && max_turn < kMuchTighter * checked_turn_) {  // What passed a looser check may not pass this one.
      steps_.sweep(tree_);
      for (int v = 0; v < variable_slots(); ++v) steps_.moved.push_back(v);
      checked_turn_ = max_turn;
    }
    if (rounds > 0) checked_turn_ = std::max(checked_turn_, max_turn);
    former_origins_.clear();
    for (int round = 0; round < rounds; ++round) {
      steps_.sweep(tree_, kLooseSweep * max_shift, kLooseSweep * max_turn);
      if (!relinearize(max_shift, max_turn)) return true;
      refresh();
    }
    if (rounds > 0) roll_back_if_worse();
    return false;
  }

  BatchResult optimize(bool initialize, int max_iterations, double tolerance) override {
    steps_.sweep(tree_);
    for (int v = 0; v < variable_slots(); ++v)
      if (variables_[v].alive) move_origin(v, estimate(v, steps_.latest())), tree_.dissolve_from(v);
    restructure(false);
    factored_ = cached_ = false;
    const BatchResult result = Batch<Pose>(tree_, variables_, factors_).run(initialize, max_iterations, tolerance);
    if (!result.iterations)  // The panels would be the chordal start's, which have another shape.
      for (Front& front : tree_.fronts) tree_.pool.release(front.panel);
    return result;
  }

  void poses(int n, const int* ids, double* out) override {
    for (int i = 0; i < n; ++i) variable(ids[i]);
    const double* steps = steps_.exact_for(tree_, ids, n);
    for (int i = 0; i < n; ++i) variables_[ids[i]].store(estimate(ids[i], steps), out + size_t(i) * width_, width_);
  }

  void errors(int n, const int* ids, double* errors, double* chi2) override {
    const std::vector<int> used = variables_of(n, ids);
    const double* steps = steps_.exact_for(tree_, used.data(), int(used.size()));
    for (int i = 0; i < n; ++i) {
      const Factor<Pose>& factor = factors_[ids[i]];
      double pull[D], *e = errors + size_t(i) * D;
      evaluate(factor, [&](int v) { return estimate(v, steps); }, e);
      chi2[i] = factor.chi2(e, pull);
    }
  }

  void joint_covariance(int n, const int* ids, double* out) override {
    for (int i = 0; i < n; ++i) variable(ids[i]);
    ensure_factored();
    std::vector<JacobianBlock<D>> blocks;
    for (int i = 0; i < n; ++i) {
      if (!variables_[ids[i]].free()) continue;
      blocks.push_back({i * D, ids[i], {}});
      for (int k = 0; k < variables_[ids[i]].live_axes; ++k) blocks.back().values[k][k] = 1;
    }
    project_covariance<D>(tree_, blocks, n * D, out);
  }

  // The joint covariance that the estimate gives these factors' errors, be they active or not.
  void error_covariance(int n, const int* ids, double* out) override {
    for (int i = 0; i < n; ++i) factor(ids[i]);
    ensure_factored();
    std::vector<JacobianBlock<D>> blocks;
    for (int i = 0; i < n; ++i) {
      const Linearized<Pose> linear(factors_[ids[i]], variables_);
      for (int a = 0; a < linear.count; ++a) {
        blocks.push_back({i * D, linear.variables[a], {}});
        linear.jacobians[a].store(&blocks.back().values[0][0]);
      }
    }
    project_covariance<D>(tree_, blocks, n * D, out);
  }

  // Into a zeroed array. It visits only the fronts above these factors.
  void error_covariances(int n, const int* ids, double* out) override {
    const std::vector<int> used = variables_of(n, ids);
    ensure_factored();
    std::vector<int> row_of(factors_.size(), -1);
    for (int i = n - 1; i >= 0; --i) row_of[ids[i]] = i;
    const std::vector<int>& path = tree_.paths(used.data(), int(used.size()));
    visit_covariances<D>(tree_, {path.rbegin(), path.rend()}, [&](const Front& front, const FrontCovariance<D>& joint) {
      for (int id : front.factors())
        if (row_of[id] >= 0) store_error_covariance(id, joint, out + size_t(row_of[id]) * D * D);
    });
    for (size_t i = 0; i < size_t(n); ++i)
      if (size_t(row_of[ids[i]]) != i) std::copy_n(out + size_t(row_of[ids[i]]) * D * D, D * D, out + i * D * D);
  }

  // Into zeroed arrays by id: each variable's covariance; and where asked, for each active factor,
  // that of its error and that between Xi and Xj.
  void all_covariances(double* of_variables, double* of_errors, double* between_ends) override {
    ensure_factored();
    visit_covariances<D>(tree_, tree_.top_down(), [&](const Front& front, const FrontCovariance<D>& joint) {
      for (int v : front.variables()) {
        double* block = of_variables + size_t(v) * D * D;
        joint.block(v, v, block);
        for (int padding = variables_[v].live_axes; padding < D; ++padding) block[padding * (D + 1)] = 0;
      }
      if (!of_errors) return;
      for (int id : front.factors()) {
        const int* slots = factors_[id].slots;
        if (slots[0] >= 0 && variables_[slots[0]].free() && variables_[slots[1]].free())
          joint.block(slots[0], slots[1], between_ends + size_t(id) * D * D);
        store_error_covariance(id, joint, of_errors + size_t(id) * D * D);
      }
    });
  }

  bool progress(int n, const int* ids, double* origins, double* steps, int* fixed) override {
    for (int i = 0; i < n; ++i) variable(ids[i]);
    const double* exact = steps_.exact_for(tree_, ids, n);
    for (size_t i = 0; i < size_t(n); ++i) {
      const int v = ids[i];
      variables_[v].store(variables_[v].origin, origins + i * width_, width_);
      for (int k = 0; k < D; ++k) steps[i * D + k] = takes_step(v, exact) ? exact[size_t(v) * D + k] : 0;
      fixed[i] = variables_[v].fixed;
    }
    return edited_;
  }

  // As after a batch solve, the tree is left to be factored when it is next needed.
  void resume(int n, const int* ids, const double* steps, bool edited) override {
    for (int i = 0; i < n; ++i) variable(ids[i]);
    for (int v = 0; v < variable_slots(); ++v) tree_.dissolve_from(v);
    restructure(false);
    factored_ = cached_ = false, edited_ = edited;
    for (size_t i = 0; i < size_t(n); ++i) {
      const int v = ids[i];
      const double* step = steps + i * D;
      if (in_solution(v)) steps_.set(v, step);
      else if (squared_norm(step, D) > 0) move_origin(v, variables_[v].moved(step));  // An edit made it an anchor.
    }
  }

  // D * variable + axis, for each direction that the last factorisation had to hold.
  std::vector<int> unobserved() override {
    std::vector<int> out;
    for (const Front& front : tree_.fronts) {
      if (front.dissolved || !front.panel.data) continue;
      const Shape<D> shape(front);
      for (int j = 0; j < shape.own; ++j)
        if (front.panel.data[j * (shape.ld + 1)] < 0) out.push_back(front.entries[j / D] * D + j % D);
    }
    return out;
  }

  // The entries of the Cholesky factor, and the flops that computing it takes.
  std::vector<double> size() const override {
    double entries = 0, flops = 0;
    for (const Front& front : tree_.fronts) {
      if (front.dissolved) continue;
      const double own = front.own * D;
      entries += own * (front.size * D - (own - 1) / 2), flops += front.flops(D);
    }
    return {entries, flops};
  }

  std::vector<int> anchors() override { return place_anchors(), maybe_anchors_; }

 private:
  template <class Item>
  static int take_slot(std::vector<Item>& items, std::vector<int>& spare, int coming) {
    if (spare.empty()) {
      if (items.size() >= kMostItems) throw std::length_error("the graph is too large");
      if (items.size() + coming > items.capacity()) items.reserve(std::max(items.size() + coming, 2 * items.size()));
      items.emplace_back();
      return int(items.size()) - 1;
    }
    const int id = spare.back();
    spare.pop_back();
    return id;
  }
  template <class Item>
  static Item& checked(std::vector<Item>& items, int id, const char* kind) {
    if (id < 0 || size_t(id) >= items.size() || !items[id].alive)
      throw std::out_of_range(std::string("there is no ") + kind + " " + std::to_string(id));
    return items[id];
  }
  static void check_range(int value, int lowest, int highest, const char* what) {
    if (value < lowest || value > highest) throw std::invalid_argument(std::to_string(value) + " is no valid " + what);
  }
  Variable<Pose>& variable(int id) { return checked(variables_, id, "variable"); }
  Factor<Pose>& factor(int id) { return checked(factors_, id, "factor"); }

  // Those in their slots, where some may be kNoVariable, and in their terms.
  SE3M_ONCE std::vector<int> variables_of(int n, const int* ids) {
    std::vector<int> used;
    for (int i = 0; i < n; ++i) {
      for (int v : factor(ids[i]).slots) used.push_back(v);
      for (const auto& term : factors_[ids[i]].terms) used.push_back(term.variable);
    }
    return used;
  }
  SE3M_ONCE void store_error_covariance(int id, const FrontCovariance<D>& joint, double* out) const {
    const Linearized<Pose> linear(factors_[id], variables_);
    Mat<D> sum = {}, block;
    for (int a = 0; a < linear.count; ++a) {
      Mat<D> row = {};
      for (int b = 0; b < linear.count; ++b)
        joint.block(linear.variables[b], linear.variables[a], &block.a[0][0]), row += linear.jacobians[b] * block;
      sum += row * transposed(linear.jacobians[a]);
    }
    sum.store(out);
  }

  SE3M_ONCE Pose estimate(int v, const double* steps) const {
    return takes_step(v, steps) ? variables_[v].moved(steps + size_t(v) * D) : variables_[v].origin;
  }
  // A step that is not finite is never taken, so the last good estimate stays.
  bool takes_step(int v, const double* steps) const {
    const double size = squared_norm(steps + size_t(v) * D, D);
    return size > 0 && size < kLargestSquaredStep && in_solution(v);
  }
  // A variable that was placed since the last step stays where it was put.
  bool in_solution(int v) const { return tree_.front_of[v] >= 0 && !steps_.is_placed(v); }
  void move_origin(int v, const Pose& pose) { variables_[v].origin = pose, steps_.place(v); }
  void rebase(int v) { move_origin(v, estimate(v, steps_.exact_for(tree_, &v, 1))), touch_variable(v); }

  void queue_variable(int v) {
    edited_ = true;
    if (!variables_[v].queued) variables_[v].queued = true, queued_variables_.push_back(v);
  }
  void queue_factor(int id) {
    if (!factors_[id].queued) factors_[id].queued = true, queued_factors_.push_back(id);
  }
  SE3M_ONCE void touch_factor(int id) {
    edited_ = true;
    for (int v : factors_[id].slots)
      if (v >= 0) tree_.dissolve_from(v);
    for (const auto& term : factors_[id].terms) tree_.dissolve_from(term.variable);
    queue_factor(id);
  }
  SE3M_ONCE void touch_variable(int v) {
    tree_.dissolve_from(v), queue_variable(v);
    for (int use = variables_[v].first_use; use >= 0; use = factors_[use / kSlots].next_use[use % kSlots])
      if (factors_[use / kSlots].active()) touch_factor(use / kSlots);
    // A vector is never linearised again, so this search is rare, and its uses need no list.
    for (int id = 0; variables_[v].term_uses && id < factor_slots(); ++id)
      for (const auto& term : factors_[id].terms)
        if (term.variable == v && factors_[id].active()) touch_factor(id);
  }
  void clear_terms(Factor<Pose>& factor) {
    for (const auto& term : factor.terms) --variables_[term.variable].term_uses;
    factor.terms.clear();
  }
  void note_recent_terms(const Factor<Pose>& factor) {
    for (const auto& term : factor.terms) lookahead_.note(term.variable);
  }
  void activate(int id) {
    touch_factor(id);
    const int* slots = factors_[id].slots;
    for (int v : factors_[id].slots) lookahead_.note(v);
    note_recent_terms(factors_[id]);
    if (anchor_) components_.join(slots[0] + 1, slots[1] + 1);
  }

  // Node 0 of the components is the map, and node v + 1 is variable v.
  void place_anchors() {
    if (!anchor_) return;
    if (components_stale_) {
      components_.parent.clear(), components_.grow(variables_.size() + 1), maybe_anchors_.clear();
      for (const auto& factor : factors_)
        if (factor.active()) components_.join(factor.slots[0] + 1, factor.slots[1] + 1);
      for (int v = 0; v < variable_slots(); ++v) {
        if (variables_[v].alive && variables_[v].fixed) components_.join(0, v + 1);
        if (variables_[v].alive && variables_[v].kind == kPose) maybe_anchors_.push_back(v);
      }
      components_stale_ = false;
    }
    size_t kept = 0;
    for (int v : maybe_anchors_) {
      const bool anchor = components_.find(v + 1) == v + 1;
      if (anchor != variables_[v].anchor) rebase(v), variables_[v].anchor = anchor;
      if (anchor) maybe_anchors_[kept++] = v;
    }
    maybe_anchors_.resize(kept);
  }

  void restructure(bool incremental) {
    place_anchors();
    if (!incremental) lookahead_.forget();
    steps_.set_stale(false);  // There is nothing to solve until the new fronts are factored.
    const std::vector<int>& expected = lookahead_.plan(tree_);
    tree_.clear_dissolved([&](int v) { queue_variable(v); }, [&](int id) { queue_factor(id); });
    size_t kept = 0;
    for (int v : queued_variables_) {
      variables_[v].queued = false;
      steps_.release(v);
      if (variables_[v].free()) queued_variables_[kept++] = v;
    }
    queued_variables_.resize(kept);
    kept = 0;
    cliques_.clear();
    for (int id : queued_factors_) {
      factors_[id].queued = false;
      if (!factors_[id].active()) continue;
      for (int v : factors_[id].slots) add_distinct(cliques_.members, cliques_.start.back(), v);
      for (const auto& term : factors_[id].terms) add_distinct(cliques_.members, cliques_.start.back(), term.variable);
      if (int(cliques_.members.size()) > cliques_.start.back()) cliques_.close(), queued_factors_[kept++] = id;
    }
    queued_factors_.resize(kept);
    std::vector<int> last;  // Those that are ordered anew, each where it is likeliest.
    for (auto v = expected.rbegin(); v != expected.rend(); ++v)
      if (tree_.front_of[*v] < 0) add_distinct(last, 0, *v);
    std::reverse(last.begin(), last.end());
    const Aim aim = !incremental ? kLeastFill : shallow_ ? kShallow : kBalanced;
    tree_.rebuild(queued_variables_, queued_factors_, cliques_, last, aim, D);
    refactored += queued_variables_.size();
    queued_variables_.clear(), queued_factors_.clear();
    spare_variables_.insert(spare_variables_.end(), removed_variables_.begin(), removed_variables_.end());
    removed_variables_.clear();
    edited_ = false;
  }
  void add_distinct(std::vector<int>& list, int from, int v) const {
    if (v >= 0 && variables_[v].free() && std::find(list.begin() + from, list.end(), v) == list.end()) list.push_back(v);
  }

  void factor_top(bool cache) {
    factored_ = false;
    factor_graph(tree_, variables_, factors_, cache);
    factored_ = true, cached_ = cache;
  }
  void refresh() {
    if (!edited_) return;
    if (!cached_ || !factored_)
      for (int v = 0; v < variable_slots(); ++v) tree_.dissolve_from(v);
    restructure(true);
    factor_top(true);
    steps_.set_stale(true);
  }
  // After a batch solve the estimate stays as it is, but covariances need it factored once more.
  void ensure_factored() {
    refresh();
    if (!factored_) factor_top(false);
  }

  bool relinearize(double max_shift, double max_turn) {
    bool any = false;
    for (int v : steps_.moved) {
      if (!variables_[v].free() || !in_solution(v)) continue;
      const auto departure = variables_[v].departure(steps_.latest() + size_t(v) * D);
      if (departure.shift <= max_shift * max_shift && departure.turn <= max_turn * max_turn) continue;
      former_origins_.emplace_back(v, variables_[v].origin);
      move_origin(v, estimate(v, steps_.latest())), touch_variable(v);
      any = true;
    }
    steps_.moved.clear();
    return any;
  }

  // Undamped steps can run away where measurements contradict each other.
  void roll_back_if_worse() {
    steps_.sweep(tree_);
    std::vector<Pose> before(variables_.size()), after(variables_.size());
    for (int v = 0; v < variable_slots(); ++v) before[v] = variables_[v].origin, after[v] = estimate(v, steps_.latest());
    for (int v = 0; v < variable_slots(); ++v)  // A vector's origin may be far older than any pose's.
      if (variables_[v].kind == kVector) before[v] = after[v];
    for (auto former = former_origins_.rbegin(); former != former_origins_.rend(); ++former) before[former->first] = former->second;
    if (total_cost(factors_, after) <= total_cost(factors_, before)) return;
    for (int v = 0; v < variable_slots(); ++v)
      if (variables_[v].alive) move_origin(v, before[v]), tree_.dissolve_from(v), queue_variable(v);
    for (int id = 0; id < factor_slots(); ++id)
      if (factors_[id].active()) touch_factor(id);
  }

  static constexpr size_t kMostItems = 1u << 27;  // Variables or factors. Uses and axes are then still numbered by an int.
  static constexpr double kLooseSweep = 0.01;  // Share of the limits. A smaller change hardly bears on what to relinearise.
  static constexpr double kMuchTighter = 0.5;  // When max_turn falls below this share, all variables are checked again.
  static constexpr double kLargestSquaredStep = 1e100;  // Beyond it a step has diverged, and its products would overflow.
  const int width_;
  const bool anchor_, shallow_;
  std::vector<Variable<Pose>> variables_;
  std::vector<Factor<Pose>> factors_;
  Tree tree_;
  Cliques cliques_;
  Components components_;
  Steps<D, Pose::kSpace> steps_;
  Lookahead lookahead_{D};
  std::vector<int> spare_variables_, removed_variables_, spare_factors_, queued_variables_, queued_factors_;
  std::vector<int> maybe_anchors_;
  std::vector<std::pair<int, Pose>> former_origins_;  // Of what the current update has relinearised.
  double checked_turn_ = 0;
  bool edited_ = false, factored_ = true, cached_ = true, components_stale_ = false;
};

}  // namespace se3m
